"""Reads the numbers of a block, and refuses those that training cannot use."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE, MAX_ROW_WEIGHT
from nestcore.notes import advice
from nestcore.wording import quoted
from nestdata.formats.blocks import Block, Cells, Part
from nestdata.spelling import plain_number, read_amount, read_number, resembles_number, split_unit
from nestdata.times import SECONDS, read_duration


@dataclass(frozen=True)
class Spelled:
    """A column of a block that holds more than plain numbers, and so was read from its text."""

    position: int
    cells: Cells
    words: list[int]
    """The codes of the texts that are no number."""
    units: dict[int, str]
    """The currency or per cent sign of the codes that have one, or SECONDS for a duration."""

    @property
    def durations(self) -> list[int]:
        return [code for code, unit in self.units.items() if unit == SECONDS]


def cell_place(part: Part, block: Block, row: int, position: int) -> str:
    if part.indexed and position == part.label:
        return block.place(row)
    name = part.names[position]
    return f"{block.place(row)}, {name if name == f'column {position + 1}' else f'column {quoted(name)}'}"


def read_numbers(
    part: Part, block: Block, positions: Sequence[int], missing: Collection[str]
) -> tuple[Floats, dict[int, Spelled]]:
    """The columns as a matrix with NaN for missing values and words, and its columns that were spelled."""
    (numbers, unread), spelled = block.numbers(positions), {}
    for index in sorted(unread):
        found = spelled[index] = Spelled(positions[index], block.cells(positions[index]), [], {})
        values = []
        for code, text in enumerate(found.cells.texts):
            if (value := read_number(text, part.decimal, missing)) is None:
                if amount := read_amount(text, part.decimal):
                    value, found.units[code] = amount
                elif (seconds := read_duration(text)) is not None:
                    value, found.units[code] = float(seconds), SECONDS
                else:
                    value = math.nan
                    found.words.append(code)
            values.append(value)
        numbers[:, index] = np.array(values)[found.cells.codes]
    for marker in missing:
        if plain := plain_number(marker, "."):
            numbers[numbers == float(plain)] = math.nan
    return numbers, spelled


def stray_word(part: Part, block: Block, spelled: Spelled, otherwise: str = "") -> InputError:
    row, text = spelled.cells.first_row(spelled.words)
    if marks := [mark for mark in ".," if plain_number(split_unit(text)[0], mark)]:
        choices = " or ".join(f"--decimal {mark}" for mark in marks)
        remedy = advice(f" or unlike the file's; give {choices}", "; convert the column to numbers")
        problem = f"the decimal mark of {quoted(text)} is unclear{remedy}"
    elif resembles_number(text):
        problem = f"{quoted(text)} is a formatted number; save the column as plain numbers"
    else:
        gap = advice(f"give --missing {quoted(text)}", "replace it by None")
        problem = (
            f"{quoted(text)} in a column of numbers; correct it, or {gap} if it means that there is no value"
        )
    return InputError(f"{cell_place(part, block, row, spelled.position)}: {problem}{otherwise}")


def _out_of_range(place: str, value: float) -> InputError:
    size = "not finite" if not math.isfinite(value) else f"beyond the limit of ±{MAX_FEATURE_VALUE:g}"
    return InputError(f"{place}: {value:g} is {size}; correct the value or remove it")


def check_range(part: Part, block: Block, positions: Sequence[int], numbers: Floats) -> NDArray[np.int64]:
    """Returns how many values each column lacks. Only columns that fail one quick pass are looked into."""
    with np.errstate(all="ignore"):
        doubtful = np.flatnonzero(~(np.einsum("ij,ij->j", numbers, numbers) < MAX_FEATURE_VALUE**2))
    values = numbers[:, doubtful]
    if (beyond := np.abs(values) > MAX_FEATURE_VALUE).any():
        row, index = np.argwhere(beyond)[0]
        raise _out_of_range(cell_place(part, block, row, positions[doubtful[index]]), values[row, index])
    gaps = np.zeros(len(positions), np.int64)
    gaps[doubtful] = np.isnan(values).sum(axis=0)
    return gaps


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


def read_within(
    part: Part,
    block: Block,
    position: int,
    bounds: tuple[float, float],
    what: str,
    need: str,
    missing: Collection[str] = (),
) -> Floats:
    """A column in which every row must have a number within these bounds."""
    values = read_numbers(part, block, [position], missing)[0][:, 0]
    if not (usable := (values >= bounds[0]) & (values <= bounds[1])).all():
        row, cells = int(usable.argmin()), block.cells(position)
        shown = quoted(text) if (text := cells.texts[cells.codes[row]]) else "missing"
        raise InputError(f"{cell_place(part, block, row, position)}: the {what} is {shown}; {need}")
    return values


def read_weights(part: Part, block: Block, position: int) -> Floats:
    need = f"every row needs a number from 0 to {MAX_ROW_WEIGHT:g}"
    return read_within(part, block, position, (0, MAX_ROW_WEIGHT), "weight", need)


def read_offsets(part: Part, block: Block, position: int) -> Floats:
    need = f"every row needs a number within ±{MAX_FEATURE_VALUE:g}"
    return read_within(part, block, position, (-MAX_FEATURE_VALUE, MAX_FEATURE_VALUE), "offset", need)
