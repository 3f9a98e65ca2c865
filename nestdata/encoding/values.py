"""Reads the numbers of a block, and refuses those that training cannot use."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE, MAX_ROW_WEIGHT
from nestcore.wording import quoted
from nestdata.encoding.spelling import plain_number, read_number, resembles_number
from nestdata.formats.blocks import Block, Cells, Part


@dataclass(frozen=True)
class Words:
    """What a column holds that is not a number."""

    position: int
    cells: Cells
    codes: list[int]


def cell_place(part: Part, block: Block, row: int, position: int) -> str:
    if part.indexed and position == part.label:
        return block.place(row)
    name = part.names[position]
    return f"{block.place(row)}, {name if name == f'column {position + 1}' else f'column {quoted(name)}'}"


def read_numbers(
    part: Part, block: Block, positions: Sequence[int], missing: Collection[str]
) -> tuple[Floats, dict[int, Words]]:
    """The columns as a matrix with NaN for missing values, and the words found in each of its columns."""
    numbers, unread = block.numbers(positions)
    words = {}
    for index in unread:
        cells = block.cells(positions[index])
        values = [read_number(text, part.decimal, missing) for text in cells.texts]
        numbers[:, index] = np.array([math.nan if value is None else value for value in values])[cells.codes]
        if codes := [code for code, value in enumerate(values) if value is None]:
            words[index] = Words(positions[index], cells, codes)
    for marker in missing:
        if plain := plain_number(marker, "."):
            numbers[numbers == float(plain)] = math.nan
    return numbers, words


def stray_word(part: Part, block: Block, words: Words, otherwise: str) -> InputError:
    row, text = words.cells.first_row(words.codes)
    if marks := [mark for mark in ".," if plain_number(text, mark)]:
        choices = " or ".join(f"--decimal {mark}" for mark in marks)
        problem = f"the decimal mark of {quoted(text)} is unclear or unlike the file's; give {choices}"
    elif resembles_number(text):
        problem = f"{quoted(text)} is a formatted number; save the column as plain numbers"
    else:
        problem = (
            f"{quoted(text)} in a column of numbers; correct it, "
            f"or give --missing {quoted(text)} if it means that there is no value"
        )
    return InputError(f"{cell_place(part, block, row, words.position)}: {problem}{otherwise}")


def _out_of_range(place: str, value: float) -> InputError:
    size = "not finite" if not math.isfinite(value) else f"beyond the limit of ±{MAX_FEATURE_VALUE:g}"
    return InputError(f"{place}: {value:g} is {size}; correct the value or remove it")


def check_range(part: Part, block: Block, positions: Sequence[int], numbers: Floats) -> None:
    flat = numbers.ravel("K")
    if max(np.fmax.reduce(flat, initial=0), -np.fmin.reduce(flat, initial=0)) > MAX_FEATURE_VALUE:
        row, index = np.argwhere(np.abs(numbers) > MAX_FEATURE_VALUE)[0]
        raise _out_of_range(cell_place(part, block, row, positions[index]), numbers[row, index])


def entry_place(block: Block, entry: int) -> str:
    row = int(np.searchsorted(block.sparse.indptr, entry, "right")) - 1
    return f"{block.place(row)}, index {block.sparse.indices[entry]}"


def check_sparse(block: Block, index_base: int | None, advice: str) -> None:
    matrix = block.sparse
    if not (usable := np.abs(matrix.data) <= MAX_FEATURE_VALUE).all():
        entry = int(usable.argmin())
        raise _out_of_range(entry_place(block, entry), matrix.data[entry])
    if index_base == 1 and not matrix.indices.all():
        raise InputError(f"{entry_place(block, int(matrix.indices.argmin()))}: {advice}")


def read_weights(part: Part, block: Block, position: int) -> Floats:
    weights = read_numbers(part, block, [position], ())[0][:, 0]
    if not (usable := (weights >= 0) & (weights <= MAX_ROW_WEIGHT)).all():
        row, cells = int(usable.argmin()), block.cells(position)
        raise InputError(
            f"{cell_place(part, block, row, position)}: the weight is "
            f"{quoted(cells.texts[cells.codes[row]])}; every row needs a number from 0 to {MAX_ROW_WEIGHT:g}"
        )
    return weights
