"""Reads the columns of new rows as the kinds and levels that training settled."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata.encoding.durations import TickCounts, check_durations
from nestdata.encoding.features import UNSEEN, Column, TableEncoding
from nestdata.encoding.remarks import Remarks
from nestdata.encoding.spelling import level_of
from nestdata.encoding.times import time_level, time_meaning
from nestdata.encoding.values import Spelled, cell_place, check_range, read_numbers, stray_word
from nestdata.formats.blocks import Block, Part

NULL_WORDS = ("NA", "\\N")


class KnownColumns:
    def __init__(self, table: TableEncoding, missing: Collection[str]) -> None:
        self._columns = table.columns
        self._missing = {*missing, *table.missing}
        self._codes = [{level: code for code, level in enumerate(c.levels or ())} for c in table.columns]
        for codes in self._codes:
            if "" in codes and table.revision > 1:
                codes |= {word: codes[""] for word in NULL_WORDS if word not in codes}
        self._revision = table.revision
        self._meanings: dict[str, dict[str, int]] = {}

    def read(
        self, part: Part, block: Block, positions: Sequence[int], remarks: Remarks
    ) -> tuple[Floats, NDArray[np.int32]]:
        """What `TableEncoding.encode` takes. `positions` are those of the model's columns in the part."""
        if part.durations and self._revision < 3:
            block = TickCounts(part, block, positions, remarks)
        numeric = [
            (at, column) for at, column in zip(positions, self._columns, strict=True) if not column.levels
        ]
        places = [at for at, _ in numeric]
        numbers, spelled = read_numbers(part, block, places, self._missing)
        for index, found in spelled.items():
            if found.words:
                raise stray_word(part, block, found)
            _check_units(part, block, found, numeric[index][1], remarks)
        if self._revision >= 3:
            check_durations(part, numeric, numbers, spelled, remarks)
        remarks.filled += int(check_range(part, block, places, numbers).sum())
        return numbers, self._levels(part, block, positions, remarks)

    def _code(self, column: Column, codes: dict[str, int], text: str, decimal: str | None) -> int:
        if text in codes and text not in self._missing and time_level(text):
            return codes[text]  # an earlier release kept each spelling of a time apart
        if (level := level_of(text, decimal, self._missing)) in codes:
            return codes[level]
        if column.name not in self._meanings:
            self._meanings[column.name] = {time_meaning(known): code for known, code in codes.items()}
        return self._meanings[column.name].get(time_meaning(level), UNSEEN)

    def _levels(
        self, part: Part, block: Block, positions: Sequence[int], remarks: Remarks
    ) -> NDArray[np.int32]:
        levels = []
        for column, codes, at in zip(self._columns, self._codes, positions, strict=True):
            if not codes:
                continue
            cells = block.cells(at)
            known = [self._code(column, codes, text, part.decimal) for text in cells.texts]
            levels.append(np.array(known, np.int32)[cells.codes])
            if UNSEEN in known:
                remarks.unseen[column.name] += int((levels[-1] == UNSEEN).sum())
                remarks.examples.setdefault(column.name, cells.texts[known.index(UNSEEN)])
        return np.column_stack(levels) if levels else np.empty((block.rows, 0), np.int32)


def _check_units(part: Part, block: Block, found: Spelled, column: Column, remarks: Remarks) -> None:
    if not (other := [code for code, unit in found.units.items() if unit != column.unit]):
        return
    row, text = found.cells.first_row(other)
    if column.unit or found.durations:
        raise InputError(
            f"{cell_place(part, block, row, found.position)}: {quoted(text)}, but in training the column was "
            f"in {column.unit or 'plain numbers'}; convert it"
        )
    reading = "5% is read as 0.05" if found.units[other[0]] == "%" else "the sign is ignored"
    remarks.say(
        part.source, f"{quoted(column.name)} is in {found.units[other[0]]}, unlike in training; {reading}"
    )
