"""Reads the columns of new rows as the kinds and levels that training settled."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata.encoding.column import Column
from nestdata.encoding.durations import TickCounts, check_durations
from nestdata.encoding.features import TableEncoding
from nestdata.encoding.levels import UNSEEN, LevelIndex
from nestdata.encoding.remarks import Remarks
from nestdata.encoding.texts import CellCoder, hashing
from nestdata.encoding.values import Spelled, cell_place, check_range, read_numbers, stray_word
from nestdata.formats.blocks import Block, Part
from nestdata.formulas.expressions import check_rows
from nestdata.spelling import NULL_WORDS, spelling_of
from nestdata.times import time_level, time_meaning


class KnownColumns:
    def __init__(self, table: TableEncoding, missing: Collection[str]) -> None:
        self._columns = table.columns
        self._missing = {*missing, *table.missing}
        self._table = table
        null_words = NULL_WORDS if table.revision > 1 else ()
        self._indexes = [LevelIndex(column.levels or (), null_words) for column, _ in table.text_spans]
        self._coders: dict[str | None, list[CellCoder]] = {}
        """For the files with each decimal mark."""
        self._meanings: dict[str, dict[str, int]] = {}

    def read(
        self, part: Part, block: Block, positions: Sequence[int], remarks: Remarks
    ) -> tuple[Floats, NDArray[np.int32]]:
        """What `TableEncoding.encode` takes. `positions` are those of the model's columns in the part."""
        if part.durations and self._table.revision < 3:
            block = TickCounts(part, block, positions, remarks)
        numeric = [
            (at, column) for at, column in zip(positions, self._columns, strict=True) if not column.is_text
        ]
        places = [at for at, _ in numeric]
        numbers, spelled = read_numbers(part, block, places, self._missing)
        for index, found in spelled.items():
            if found.words:
                raise stray_word(part, block, found)
            _check_units(part, block, found, numeric[index][1], remarks)
        if self._table.revision >= 3:
            check_durations(part, numeric, numbers, spelled, remarks)
        remarks.filled += int(check_range(part, block, places, numbers).sum())
        levels = self._levels(part, block, positions, remarks)
        if design := self._table.design:
            given = dict(zip(self._table.number_names, numbers.T, strict=True))
            check_rows(design.variables, design.offsets, given, block.place)
            remarks.novelties += Counter(dict(design.novelties(self._table.by_name(numbers, levels))))
        return numbers, levels

    def codes_of(self, index: int, texts: list[str]) -> NDArray[np.int32]:
        """In the text column of this index, which is not hashed."""
        return self._codes(self._table.text_spans[index][0], self._indexes[index], ".", texts)

    def _levels(
        self, part: Part, block: Block, positions: Sequence[int], remarks: Remarks
    ) -> NDArray[np.int32]:
        columns = [column for column, _ in self._table.text_spans]
        places = [at for at, column in zip(positions, self._columns, strict=True) if column.is_text]
        if (decimal := part.decimal) not in self._coders:
            self._coders[decimal] = [
                self._coder(*pair, decimal) for pair in zip(columns, self._indexes, strict=True)
            ]
        levels = np.empty((block.rows, len(columns)), np.int32, order="F")
        for codes, column, coder, at in zip(levels.T, columns, self._coders[decimal], places, strict=True):
            codes[:] = coder.read(block, at)
            if (unseen := codes == UNSEEN).any():
                remarks.unseen[column.name] += int(unseen.sum())
                if column.name not in remarks.examples:
                    cells = block.cells(at)
                    remarks.examples[column.name] = cells.texts[cells.codes[unseen.argmax()]]
                if (stand_in := self._table.stand_in(column)) != UNSEEN and column.levels:
                    codes[unseen], remarks.references[column.name] = stand_in, column.levels[stand_in]
        return levels

    def _coder(self, column: Column, index: LevelIndex, decimal: str | None) -> CellCoder:
        if column.bits:
            return CellCoder(hashing(column.bits, decimal, self._missing))
        return CellCoder(partial(self._codes, column, index, decimal))

    def _codes(
        self, column: Column, index: LevelIndex, decimal: str | None, texts: list[str]
    ) -> NDArray[np.int32]:
        spellings = [spelling_of(text, decimal, self._missing) for text in texts]
        if self._table.revision < 3:  # each spelling of a time was a level of its own
            for at, text in enumerate(texts):
                if spellings[at] and text in index and time_level(text):
                    spellings[at] = text
        codes = index.find(spellings)
        for at in np.flatnonzero(codes == UNSEEN).tolist():
            if column.name not in self._meanings:
                meanings = map(time_meaning, column.levels or ())
                self._meanings[column.name] = {meaning: code for code, meaning in enumerate(meanings)}
            codes[at] = self._meanings[column.name].get(time_meaning(spellings[at]), UNSEEN)
        return codes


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
