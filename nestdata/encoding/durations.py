"""Durations in new rows, where the model may not have read its own in seconds."""

from collections.abc import Mapping, Sequence

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata.encoding.column import Column
from nestdata.encoding.remarks import Remarks
from nestdata.encoding.values import Spelled
from nestdata.formats.blocks import Block, Cells, Part
from nestdata.times import SECONDS


def check_durations(
    part: Part,
    columns: Sequence[tuple[int, Column]],
    numbers: Floats,
    spelled: Mapping[int, Spelled],
    remarks: Remarks,
) -> None:
    """A plain number has no unit, so nothing says what it is as a duration."""
    for index, (at, column) in enumerate(columns):
        if at in part.durations and column.unit != SECONDS:
            raise InputError(
                f"{part.source}: {quoted(column.name)} is a duration, but in training it was a plain number; "
                "convert it to that number's unit"
            )
        if column.unit == SECONDS and at not in part.durations:
            is_timed = index in spelled and spelled[index].durations
            if not is_timed and not np.isnan(numbers[:, index]).all():
                doubt = f"{quoted(column.name)} was a duration in training; its numbers are taken as seconds"
                remarks.doubted.setdefault(doubt, part.source)


class TickCounts(Block):
    """Durations as models of revisions 1 and 2 read them: as counts of whatever unit the file has."""

    def __init__(self, part: Part, block: Block, used: Sequence[int], remarks: Remarks) -> None:
        self.rows = block.rows
        self._block = block
        self._durations = part.durations
        for at in sorted({*used} & {*part.durations}):
            doubt = (
                f"the model does not know the unit of {quoted(part.names[at])}, so its predictions hold only "
                "if training had the same; train it again, and any unit will do"
            )
            remarks.doubted.setdefault(doubt, part.source)

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        timed = (index for index, at in enumerate(positions) if at in self._durations)
        numbers, unread = self._block.numbers(positions)
        return numbers, sorted({*unread, *timed})

    def cells(self, position: int) -> Cells:
        cells = self._block.cells(position)
        if position not in self._durations:
            return cells
        return Cells([text.partition(" ")[0] for text in cells.texts], cells.codes)

    def place(self, row: int) -> str:
        return self._block.place(row)
