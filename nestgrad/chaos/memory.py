"""The resident memory of the main node and the workers over a run."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass

from nestgrad.chaos.schedule import MAIN

MIB = 2**20
_SAMPLES_KEPT = 200
_INTERVAL_S = 1.0


@dataclass(frozen=True)
class Memory:
    """Of the process that lived longest, since a restart would hide a leak. The peak is of all."""

    span_s: float
    start_mib: float
    end_mib: float
    growth_mib: float
    peak_mib: float
    samples: list[tuple[float, float]]
    """Seconds into the run, and MiB."""


class MemoryWatch:
    """Once a second it samples the main node and one worker, since asking Docker takes time."""

    def __init__(self, resident_bytes: Callable[[int], int | None]) -> None:
        self._resident_bytes, self._sampled_at, self._turn = resident_bytes, -math.inf, 0
        self.main_lives: list[list[tuple[float, int]]] = []
        self.worker_lives: list[list[tuple[float, int]]] = []
        self._current: dict[int, list[tuple[float, int]]] = {}

    def at_work(self, node: int) -> None:
        """What a process takes while it starts is no growth, so it is watched only from now."""
        if node not in self._current:
            self._current[node] = []
            (self.main_lives if node == MAIN else self.worker_lives).append(self._current[node])

    def ended(self, node: int) -> None:
        self._current.pop(node, None)

    def sample(self, elapsed_s: float) -> None:
        if MAIN not in self._current or elapsed_s - self._sampled_at < _INTERVAL_S:
            return
        self._sampled_at, self._turn = elapsed_s, self._turn + 1
        workers = sorted(self._current.keys() - {MAIN})
        for node in [MAIN, workers[self._turn % len(workers)]] if workers else [MAIN]:
            if size := self._resident_bytes(node):
                self._current[node].append((elapsed_s, size))


def summarise(lives: list[list[tuple[float, int]]]) -> Memory | None:
    """`lives` has each process's samples of time and bytes. Start and end are medians of a tenth of them."""
    samples = [(round(at, 2), round(size / MIB, 2)) for at, size in max(lives, key=len, default=[])]
    if not samples:
        return None
    tenth = max(1, len(samples) // 10)
    start, end = (statistics.median(mib for _, mib in part) for part in (samples[:tenth], samples[-tenth:]))
    peak = round(max(size for life in lives for _, size in life) / MIB, 2)
    span_s, stride = round(samples[-1][0] - samples[0][0], 2), -(-len(samples) // _SAMPLES_KEPT)
    return Memory(span_s, round(start, 2), round(end, 2), round(end - start, 2), peak, samples[::stride])
