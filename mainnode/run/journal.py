"""Keeps a fit on disk as it goes: the round log, the audit log and the checkpoint."""

import base64
import contextlib
import json
import os
import re
import time
from collections import deque
from pathlib import Path
from typing import Any, Self

from nestcore.batch import Floats
from nestcore.errors import RunError
from nestcore.records.storage import writing

from ..cluster.coordinator import Announce
from ..cluster.round import Outcome
from ..observer import Observer
from ..optimisers.objective import Point
from .checkpoint import Checkpoint
from .fitting import Position
from .folder import RunFolder

FORMAT = 1
CHECKPOINT_INTERVAL_S = 0.75
_ROUND_NUMBER = re.compile(rb'"round": ?(\d+)')


class _Lines:
    """A JSON Lines file whose every line is handed to the operating system as it is written."""

    def __init__(self, path: Path, last_round: int | None) -> None:
        """Drops a torn last line, and rounds after `last_round`, which are about to be run again."""
        self._path = path
        with writing(path):
            keep = 0
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                for line in file:
                    number = _ROUND_NUMBER.search(line)
                    if not line.endswith(b"\n") or (
                        last_round is not None and number and int(number[1]) > last_round
                    ):
                        break
                    keep += len(line)
            self._file = path.open("ab", buffering=0)
            self._file.truncate(keep)
        self._size = keep

    def append(self, entry: dict[str, Any]) -> None:
        line = memoryview((json.dumps({"format": FORMAT, **entry}, separators=(",", ":")) + "\n").encode())
        with writing(self._path):
            try:
                written = 0
                while written < len(line):
                    written += self._file.write(line[written:])
            except OSError:
                self._file.truncate(self._size)
                raise
        self._size += len(line)

    def sync(self) -> None:
        with writing(self._path):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class Journal(Observer):
    def __init__(self, folder: RunFolder, start: Checkpoint, audit: bool) -> None:
        self._folder, self._start = folder, start
        self._latest = self._saved = start.position
        # First of all, so that whenever the main node dies, what is in the folder can be resumed.
        start.save(folder.checkpoint)
        self._saved_at = time.monotonic()
        self._rounds = _Lines(folder.rounds, start.position.rounds)
        self._audit = _Lines(folder.audit, None) if audit else None
        self._events: deque[dict[str, Any]] = deque(maxlen=10_000)
        if start.position.rounds:
            self._note("resumed", None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            self._save()
        except RunError:
            if kind is None:  # otherwise the first failure is the one to report
                raise
        finally:
            self._rounds.close()
            if self._audit:
                self._audit.close()

    def announced(self, announcement: Announce) -> None:
        if announcement.kind in ("ready", "lost"):
            self._note(announcement.kind, announcement.slot)

    def _note(self, kind: str, slot: int | None) -> None:
        self._events.append({"time": round(time.time(), 6), "kind": kind, "slot": slot})

    def round_ended(self, outcome: Outcome, point: Point, started_at: float) -> None:
        if self._audit:
            self._audit.append(
                {"round": outcome.round, "theta": _text(point.theta), "decoded": _text(outcome.vector)}
            )
        self._rounds.append(
            {
                "round": outcome.round,
                "time": round(started_at, 6),
                "latency_s": round(outcome.latency_s, 6),
                "layer": outcome.layer,
                "responders": outcome.responders,
                "retries": outcome.retries,
                "objective": point.objective,
                "decided_s": round(outcome.decided_s, 6),
                "progress_s": [[round(at, 6) for at in flags] for flags in outcome.progress_s],
                "absent": outcome.absent,
                "overdue": outcome.overdue,
                "events": [self._events.popleft() for _ in range(len(self._events))],
            }
        )

    def advanced(self, position: Position) -> None:
        self._latest = position
        self.waiting()

    def waiting(self) -> None:
        if time.monotonic() - self._saved_at >= CHECKPOINT_INTERVAL_S:
            self._save()

    def _save(self) -> None:
        if self._latest is not self._saved:
            self._rounds.sync()  # a checkpoint never gets ahead of the log
            Checkpoint(self._start.fingerprint, self._start.settings, self._latest).save(
                self._folder.checkpoint
            )
            self._saved, self._saved_at = self._latest, time.monotonic()


def _text(array: Floats) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode()
