"""Keeps a fit on disk as it goes: the round log, the audit log and the checkpoint."""

import time
from collections import deque
from pathlib import Path
from typing import Self

from nestcore.errors import RunError
from nestcore.records.audit import Answer, AuditLog
from nestcore.records.files import RunFiles
from nestcore.records.rounds import Event, Layout, Round, RoundLog, name_layout
from nestcore.records.summary import read_description

from ..cluster.instructions import Announce
from ..cluster.round import DecodedRound
from ..observer import Observer
from ..optimisers.objective import Point
from ..position import Position
from .checkpoint import Checkpoint
from .folder import RunFolder

CHECKPOINT_INTERVAL_S = 0.75
_MOST_TIME_SAVING = 0.05
"""The share of a run that may go into checkpoints, which are large for a wide model."""


class Journal(Observer):
    """Must be opened before run.json is written again, since that says how earlier rounds were laid out."""

    def __init__(self, folder: RunFolder, start: Checkpoint, audit: bool) -> None:
        self._store, self._files = folder.store, RunFiles(folder.path)
        self._job = start.fingerprint, start.settings
        self._layout = Layout(*(start.settings[name] for name in ("scheme", "workers", "tolerance")))
        self._unsaved: Position | None = None
        # First of all, so that whenever the main node dies, what is in the folder can be resumed.
        self._store.save(self._files.checkpoint, start.save)
        self._save_due = time.monotonic() + CHECKPOINT_INTERVAL_S
        earlier = read_description(self._files.run).layout if self._files.run.is_file() else self._layout

        def open_rounds(path: Path) -> RoundLog:
            if earlier != self._layout:
                name_layout(path, earlier)
            return RoundLog(path, start.position.rounds)

        self._rounds = self._store.open_log(self._files.rounds, open_rounds)
        self._audit = self._store.open_log(self._files.audit, AuditLog) if audit else None
        self._events: deque[Event] = deque(maxlen=10_000)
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
        self._events.append(Event(time.time(), kind, slot))

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        if self._audit:
            self._audit.append(Answer(outcome.round, outcome.theta, outcome.vector, outcome.query))
        self._rounds.append(
            Round(
                number=outcome.round,
                time=started_at,
                latency_s=outcome.latency_s,
                decided_s=outcome.decided_s,
                layer=outcome.layer,
                retries=outcome.retries,
                objective=point.objective,
                progress_s=outcome.progress_s,
                responders=outcome.responders,
                absent=outcome.absent,
                overdue=outcome.overdue,
                events=[self._events.popleft() for _ in range(len(self._events))],
                layout=self._layout,
                query=outcome.kind,
                groups=outcome.groups,
                used=outcome.used,
                own=outcome.own if outcome.groups > 1 else None,
            )
        )

    def advanced(self, position: Position) -> None:
        self._unsaved = position
        self.waiting()

    def waiting(self) -> None:
        if time.monotonic() >= self._save_due:
            self._save()

    def _save(self) -> None:
        if self._unsaved is None:
            return
        began = time.monotonic()
        self._rounds.sync()  # a checkpoint never gets ahead of the log
        self._store.save(self._files.checkpoint, Checkpoint(*self._job, self._unsaved).save)
        self._store.commit()
        self._unsaved, now = None, time.monotonic()
        self._save_due = now + max(CHECKPOINT_INTERVAL_S, (now - began) / _MOST_TIME_SAVING)
