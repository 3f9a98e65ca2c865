"""Long arrays travel in pieces. Whole, each would be copied several times at both ends, all at once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import ProtocolError
from nestcore.limits import MAX_MESSAGE_BYTES
from nestcore.messages import ArrayPiece, Report, Result

PIECE_NUMBERS = 2**16


def pieces_of(arrays: Sequence[Floats]) -> Iterator[ArrayPiece]:
    start, total = 0, sum(array.size for array in arrays)
    for numbers in map(np.ravel, arrays):
        for offset in range(0, len(numbers), PIECE_NUMBERS):
            yield ArrayPiece(numbers[offset : offset + PIECE_NUMBERS], start + offset, total)
        start += len(numbers)


def split(reports: Iterable[Report]) -> Iterator[Report]:
    for report in reports:
        if isinstance(report, Result) and report.vector is not None and len(report.vector) > PIECE_NUMBERS:
            for piece in pieces_of([report.vector]):
                yield replace(report, vector=piece.numbers, start=piece.start, total=piece.total)
        else:
            yield report


def is_piece(report: Report) -> bool:
    return isinstance(report, Result) and report.total > 0


class Joiner:
    """Puts the pieces of one stream together again."""

    def __init__(self, most_numbers: int = MAX_MESSAGE_BYTES // 8) -> None:
        self._most_numbers = most_numbers
        self._numbers: Floats = np.empty(0)
        self._filled = 0

    def add(self, piece: ArrayPiece) -> Floats | None:
        """Returns the whole, after its last piece."""
        if piece.start == 0 and piece.total <= self._most_numbers:
            self._numbers, self._filled = np.empty(piece.total), 0
        follows = (piece.start, piece.total) == (self._filled, len(self._numbers))
        if not follows or piece.numbers.ndim != 1 or piece.start + len(piece.numbers) > piece.total:
            raise ProtocolError("a piece that does not follow the one before")
        self._filled += len(piece.numbers)
        self._numbers[piece.start : self._filled] = piece.numbers
        if self._filled < piece.total:
            return None
        whole, self._numbers = self._numbers, np.empty(0)
        return whole

    def whole(self, reports: Iterable[Report]) -> Iterator[Report]:
        for report in reports:
            if not (isinstance(report, Result) and report.total and report.vector is not None):
                yield report
            elif (vector := self.add(ArrayPiece(report.vector, report.start, report.total))) is not None:
                yield replace(report, vector=vector, start=0, total=0)
