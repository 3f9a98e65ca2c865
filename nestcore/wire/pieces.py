"""Long results travel in pieces. Whole, each would be copied several times at both ends, all at once."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import ProtocolError
from nestcore.limits import MAX_MESSAGE_BYTES
from nestcore.messages import Report, Result

PIECE_NUMBERS = 2**16


def split(reports: Iterable[Report]) -> Iterator[Report]:
    for report in reports:
        if (
            isinstance(report, Result)
            and (vector := report.vector) is not None
            and len(vector) > PIECE_NUMBERS
        ):
            for start in range(0, len(vector), PIECE_NUMBERS):
                yield replace(
                    report, vector=vector[start : start + PIECE_NUMBERS], start=start, total=len(vector)
                )
        else:
            yield report


def is_piece(report: Report) -> bool:
    return isinstance(report, Result) and report.total > 0


class Joiner:
    """Puts the pieces of one stream together again."""

    def __init__(self) -> None:
        self._vector: Floats = np.empty(0)
        self._filled = 0

    def whole(self, reports: Iterable[Report]) -> Iterator[Report]:
        for report in reports:
            if not (isinstance(report, Result) and report.total):
                yield report
                continue
            if report.start == 0 and 8 * report.total <= MAX_MESSAGE_BYTES:
                self._vector, self._filled = np.empty(report.total), 0
            fits = (report.start, report.total) == (self._filled, len(self._vector))
            piece = report.vector
            if not fits or piece is None or piece.ndim != 1 or report.start + len(piece) > report.total:
                raise ProtocolError("a piece of a result that does not follow the one before")
            self._filled += len(piece)
            self._vector[report.start : self._filled] = piece
            if self._filled == report.total:
                vector, self._vector = self._vector, np.empty(0)
                yield replace(report, vector=vector, start=0, total=0)
