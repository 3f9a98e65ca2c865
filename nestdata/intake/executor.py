"""Runs a pass over the pieces: on workers if they read the data, and otherwise on this process's threads."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from nestcore.rows.spool import Spool
from nestcore.threads import in_threads
from nestcore.wire.data_codec import CONVERTERS
from nestdata.encoding.features import Encoding
from nestdata.formats.blocks import Header
from nestdata.formats.sources import Source
from nestdata.formats.storage import changed
from nestdata.intake.reader import MisfitError, PieceReader, PlacedPiece

Result = TypeVar("Result")
Report = Callable[[int, int, int], None]
"""Is given the rows and the bytes that have been read, and the bytes in all."""

CONVERTERS[Header] = Header.to_json, Header.from_json
CONVERTERS[Encoding] = lambda each: [each.to_json(), each.classes], lambda both: Encoding.from_json(*both)
_REPORT_EVERY_S = 0.1


class Pass(ABC, Generic[Result]):
    """A function of one piece. A subclass is a dataclass, whose fields travel to the workers."""

    result_type: ClassVar[Any]
    parses: ClassVar[bool] = False
    """Whether it is the first to read its pieces, so that a user wants to see its progress."""

    @abstractmethod
    def run(self, placed: PlacedPiece, reader: PieceReader) -> Result: ...

    @abstractmethod
    def fits(self, placed: PlacedPiece, result: Result) -> bool:
        """Whether `run` can have given this. It is asked of a worker's result, whose types are right."""

    def rows_in(self, result: Result) -> int:
        """For the progress of a pass that parses."""
        return 0


class Workers(Protocol):
    def map(self, scan_pass: Pass[Result], pieces: Sequence[PlacedPiece]) -> Iterator[tuple[int, Result]]:
        """As `Executor.map`. Pieces that it leaves out are the executor's to do."""


class _StoppedError(Exception):
    """Nobody waits for this result any more."""


class Executor:
    def __init__(
        self,
        source: Source,
        spool: Spool | None,
        report: Report = lambda rows, size, total: None,
        workers: Workers | None = None,
    ) -> None:
        self.reader = PieceReader(lambda piece, header, _: source.open(piece, header), spool, self._advance)
        self.workers, self._report = workers, report
        self._rows = self._bytes = self._total = 0
        self._due, self._is_stopped, self._lock = 0.0, False, threading.Lock()

    def map(self, scan_pass: Pass[Result], pieces: Sequence[PlacedPiece]) -> Iterator[tuple[int, Result]]:
        """Each piece's position and result, in any order. Of several faults, the first piece's is raised."""
        remaining = dict(enumerate(pieces))
        self._rows = self._bytes = 0
        self._total = sum(placed.piece.bytes for placed in pieces) * scan_pass.parses

        def run(at: int) -> tuple[int, Result]:
            with unchanged(pieces[at]):
                return at, scan_pass.run(pieces[at], self.reader)

        try:
            for at, result in self.workers.map(scan_pass, pieces) if self.workers else ():
                self._advance(scan_pass.rows_in(result), remaining.pop(at).piece.bytes)
                yield at, result
            with closing(in_threads(run, remaining, self._stop)) as results:
                for at, result in results:
                    self._advance(0, pieces[at].piece.bytes)
                    yield at, result
        finally:
            self._is_stopped, self._total = False, 0

    def _stop(self) -> None:
        self._is_stopped = True

    def _advance(self, rows: int, size: int = 0) -> None:
        if self._is_stopped:
            raise _StoppedError
        with self._lock:
            self._rows, self._bytes = self._rows + rows, self._bytes + size
            if self._total and (time.monotonic() >= self._due or self._bytes == self._total):
                self._due = time.monotonic() + _REPORT_EVERY_S
                self._report(self._rows, self._bytes, self._total)


@contextmanager
def unchanged(placed: PlacedPiece) -> Iterator[None]:
    """A file can be replaced within the grain of its time stamp. Then its rows may no longer fit."""
    try:
        yield
    except MisfitError:
        raise changed(placed.piece.file) from None
