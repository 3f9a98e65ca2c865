"""What the speed benchmarks share: data, a real local cluster that times its rounds, and the verdict line."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator

import numpy as np
import psutil

from nestcore.batch import Batch
from nestcore.delays import Faults
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import serving
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.fit.fitting import fit
from nestgrad.mainnode.loading.arrays import load_arrays
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.optimisers.objective import Point
from nestgrad.mainnode.settings import Settings

NO_FAULTS = Faults()
PAPER = Faults(delay_shift=0.01, delay_rate=25.0)
"""The paper's setting, with its time unit as 20 ms."""


def random_rows(rows: int = 512, features: int = 30) -> Batch:
    rng = np.random.default_rng(0)
    return Batch(rng.standard_normal((rows, features)), rng.integers(0, 2, rows).astype(np.int32))


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def verdict(
    what: str, value: float, at_most: float | None = None, at_least: float | None = None, unit: str = "x"
) -> None:
    target = ""
    if at_most is not None:
        target = f"  (at most {at_most:g}: {'met' if value <= at_most else 'MISSED'})"
    elif at_least is not None:
        target = f"  (at least {at_least:g}: {'met' if value >= at_least else 'MISSED'})"
    print(f"{what}: {value:.3f}{unit}{target}", flush=True)


class Timing(Observer):
    def __init__(self, after_round: Callable[[int], None]) -> None:
        self._after_round = after_round
        self.latencies_s: list[float] = []
        self.outcomes: list[DecodedRound] = []
        self._clocks: list[tuple[float, float]] = []

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        self.latencies_s.append(outcome.latency_s)
        self.outcomes.append(outcome)
        self._clocks.append((time.perf_counter(), time.process_time()))
        self._after_round(outcome.round)

    @property
    def mean_s(self) -> float:
        return statistics.fmean(self.latencies_s)

    def per_round_s(self) -> tuple[float, float]:
        """Wall time and main-node CPU time from one round's end to the next, with the optimiser's step."""
        warm = self._clocks[len(self._clocks) // 10 :]
        wall_s, cpu_s = np.subtract(warm[-1], warm[0]) / (len(warm) - 1)
        return wall_s, cpu_s


Runner = Callable[..., Timing]


@contextlib.contextmanager
def cluster(workers: int, rows: Batch, faults: Faults = NO_FAULTS) -> Iterator[Runner]:
    """Yields `run(scheme, tolerance, rounds, after_round)`, which trains by gradient descent."""
    with (
        serving(Fleet(workers, faults)) as server,
        load_arrays(rows.features, rows.labels, 2, server.data) as dataset,
    ):

        def run(
            scheme: str, tolerance: int, rounds: int, after_round: Callable[[int], None] = lambda _: None
        ) -> Timing:
            timing = Timing(after_round)
            settings = Settings(workers, tolerance, scheme, "gd", learning_rate=0.1, max_iter=rounds, tol=0)
            fit(server, dataset, settings, [timing])
            return timing

        yield run


def local_workers() -> list[psutil.Process]:
    """The children of the supervisor."""
    return [worker for child in psutil.Process().children() for worker in child.children()]
