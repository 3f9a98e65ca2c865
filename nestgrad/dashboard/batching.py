"""Keeps the page and the metrics out of the way of short rounds."""

import threading
from collections import deque
from collections.abc import Callable

from nestgrad.mainnode.cluster.instructions import Announce
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.observer import Loading, Observer
from nestgrad.mainnode.optimisers.objective import Point

_BATCH_S = 0.1
"""By time and not by count, because the rounds that are held back must be few where they are large."""


class Batching(Observer):
    """Passes rounds on in batches. One at a time, on cold caches, they take several times as long."""

    def __init__(self, *observers: Observer) -> None:
        self._observers, self._lock = observers, threading.Lock()
        self._held: deque[tuple[DecodedRound, Point, float]] = deque()
        self._held_s = 0.0

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        self._held.append((outcome, point, started_at))
        self._held_s += outcome.latency_s
        if self._held_s >= _BATCH_S:
            self._held_s = 0.0
            self.flush()

    def announced(self, announcement: Announce) -> None:
        self.flush()
        for observer in self._observers:
            observer.announced(announcement)

    def loading(self, progress: Loading) -> None:
        for observer in self._observers:
            observer.loading(progress)

    def flush(self) -> None:
        with self._lock:
            while self._held:
                ended = self._held.popleft()
                for observer in self._observers:
                    observer.round_ended(*ended)

    def up_to_date(self, render: Callable[[], bytes]) -> Callable[[], bytes]:
        def flushing() -> bytes:
            self.flush()
            return render()

        return flushing
