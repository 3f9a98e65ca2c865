"""Who does the errands of a scan: threads of this process, or anything else that can reach a desk."""

import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Protocol

from nestdata.formats.pieces import Piece
from nestdata.formats.sources import Plan, Source
from nestdata.intake.desk import Desk
from nestdata.intake.recipe import Parcel
from nestdata.intake.segment_files import SegmentFiles
from nestdata.intake.threads import in_threads

_REPORT_EVERY_S = 0.1


class Readers(Protocol):
    desk: Desk
    """Gives rows in this process."""

    def run(self, brief: Parcel, errands: Sequence[Parcel]) -> Iterator[tuple[int, Parcel]]:
        """Each errand's position and answer, in any order. Of several faults, the first is raised."""


def make_brief(step: str, **contents: object) -> Parcel:
    return {"step": step, "name": secrets.token_hex(8), **contents}


def make_errands(pieces: Sequence[Piece]) -> list[Parcel]:
    return [{"index": index, "piece": piece.to_json()} for index, piece in enumerate(pieces)]


def in_order(readers: Readers, brief: Parcel, errands: Sequence[Parcel]) -> list[Parcel]:
    answers = dict(readers.run(brief, errands))
    return [answers[index] for index in range(len(errands))]


class _StoppedError(Exception):
    """Nobody waits for this answer any more."""


class Progress:
    """Counts the rows and the bytes of a pass that parses. `report` also gets the bytes in all."""

    def __init__(self, plan: Plan, report: Callable[[int, int, int], None]) -> None:
        self._sizes, self._report = [piece.bytes for piece in plan.pieces], report
        self._total, self._rows, self._bytes = sum(self._sizes), 0, 0
        self._is_parsing, self._due = False, 0.0
        self._lock = threading.Lock()

    def begin(self, brief: Parcel) -> None:
        self._is_parsing, self._rows, self._bytes = brief["step"] in ("profile", "check"), 0, 0

    def advance(self, rows: int, finished_piece: int | None = None) -> None:
        with self._lock:
            if not self._is_parsing:
                return
            self._rows += rows
            self._bytes += 0 if finished_piece is None else self._sizes[finished_piece]
            if time.monotonic() >= self._due or self._bytes == self._total:
                self._due = time.monotonic() + _REPORT_EVERY_S
                self._report(self._rows, self._bytes, self._total)


class LocalReaders:
    def __init__(self, source: Source, files: tuple[SegmentFiles, SegmentFiles], progress: Progress) -> None:
        self._files, self._progress = files, progress
        self._stopped = threading.Event()
        self.desk = Desk(lambda piece, header, options: source.open(piece, header), files, self._advanced)

    def _advanced(self, rows: int) -> None:
        if self._stopped.is_set():
            raise _StoppedError
        self._progress.advance(rows)

    def run(self, brief: Parcel, errands: Sequence[Parcel]) -> Iterator[tuple[int, Parcel]]:
        if brief["step"] == "profile":  # of a scan that starts again
            self._files[0].delete()
        self._progress.begin(brief)
        try:
            with closing(in_threads(partial(self.desk.run, brief), errands, self._stopped.set)) as answers:
                for index, answer in enumerate(answers):
                    self._progress.advance(0, index)
                    yield index, answer
        finally:
            self._stopped.clear()
