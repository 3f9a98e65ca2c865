"""The pool scheme against the others, on real processes: `python -m benchmarks.pool [TRACE]`.

With a delay trace, it also replays that under all five schemes.
"""

import contextlib
import itertools
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import NO_FAULTS, local_workers, verdict
from nestcore.delays import Faults, read_trace
from nestcore.losses.kernel import theta_shape
from nestcore.messages import Problem
from nestcore.schemes import SCHEMES, make_scheme
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import serving
from nestgrad.mainnode.cluster.job_spec import JobSpec
from nestgrad.mainnode.loading.arrays import load_arrays

WORKERS, TASK_S = 8, 0.2
TRACE_WORKERS, TRACE_TOLERANCE = 32, 3
PAPER = Faults(delay_shift=0.2 * TASK_S, delay_rate=1 / (0.8 * TASK_S))
"""The paper's delays, scaled so that the mean task takes TASK_S."""

Timer = Callable[..., list[float]]


@contextlib.contextmanager
def cluster(
    workers: int, faults: Faults, rows: int = 2048, features: int = 10, classes: int = 2
) -> Iterator[Timer]:
    """Yields `times_s(scheme, tolerance, rounds, before)`, which starts its clock once all have loaded."""
    rng = np.random.default_rng(0)
    matrix, labels = rng.standard_normal((rows, features)), rng.integers(0, classes, rows).astype(np.int32)
    theta = np.zeros(theta_shape(features, classes))
    with (
        serving(Fleet(workers, faults)) as server,
        load_arrays(matrix, labels, classes, server.data) as dataset,
    ):

        def times_s(
            name: str, tolerance: int, rounds: int, before: Callable[[], None] = lambda: None
        ) -> list[float]:
            job = JobSpec(
                make_scheme(name, workers, tolerance), dataset.chunks, Problem(features, classes), 60.0
            )
            with dataset.offered(server.data), server.running(job, lambda announcement: None):
                while server.census()[1] < workers:
                    time.sleep(0.01)
                before()
                return [
                    server.run_round(number + 1, theta, lambda: None).latency_s for number in range(rounds)
                ]

        yield times_s


def mean_s(times_s: Timer, name: str, tolerance: int, rounds: int) -> float:
    mean = statistics.fmean(times_s(name, tolerance, rounds))
    print(f"  {name}: {1e3 * mean:.0f} ms", flush=True)
    return mean


@contextlib.contextmanager
def replaying(delays_s: list[list[float]]) -> Iterator[Faults]:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(trace := Path(folder, "trace.csv"), delays_s, delimiter=",")
        yield Faults(delay_trace=str(trace))


def one_slow() -> None:
    with replaying([[3 * TASK_S] + [TASK_S] * (WORKERS - 1)]) as faults, cluster(WORKERS, faults) as times_s:
        cover, pool = (mean_s(times_s, name, 1, 8) for name in ("cover", "pool"))
    verdict("one worker 3x slower, tolerance 1: cover over pool", cover / pool, at_least=1.5)


def one_dead() -> None:
    """It is stopped, since a killed one would be restarted. So the main node is not even told."""
    with cluster(WORKERS, Faults(delay_shift=TASK_S)) as times_s:
        healthy = mean_s(times_s, "pool", 1, 8)
        dead = statistics.fmean(times_s("pool", 1, 12, lambda: local_workers()[0].suspend()))
    verdict("one worker dead, tolerance 1: over a healthy round", dead / healthy, at_most=1.35)


def paper() -> None:
    with cluster(WORKERS, PAPER) as times_s:
        pool, cover, fixed = (mean_s(times_s, name, 3, 40) for name in ("pool", "cover", "fixed"))
    verdict("the paper's delays, tolerance 3: cover over pool", cover / pool, at_least=1.5)
    verdict("the paper's delays, tolerance 3: fixed over pool", fixed / pool, at_least=3.5)


def compute_bound() -> None:
    """Many classes make a task dear without making the data large."""
    samples: dict[str, list[float]] = {"uncoded": [], "pool": []}
    with cluster(WORKERS, NO_FAULTS, rows=160_000, features=100, classes=400) as times_s:
        for _, name in itertools.product(range(3), samples):
            samples[name] += times_s(name, 1, 5)[1:]
    uncoded, pool = map(statistics.median, samples.values())
    print(f"  uncoded: {1e3 * uncoded:.0f} ms\n  pool: {1e3 * pool:.0f} ms")
    verdict("no stragglers, compute-bound: pool over uncoded", pool / uncoded, at_most=1.05)


def replay(path: str) -> None:
    trace = np.array(read_trace(path))[:30, :TRACE_WORKERS]
    print(f"{path}, {TRACE_WORKERS} workers, tolerance {TRACE_TOLERANCE}, its median scaled to {TASK_S} s:")
    scaled = trace * TASK_S / np.median(trace)
    with replaying(scaled.tolist()) as faults, cluster(TRACE_WORKERS, faults) as times_s:
        means = {name: mean_s(times_s, name, TRACE_TOLERANCE, len(trace)) for name in SCHEMES}
    for name, mean in means.items():
        verdict(f"{name} over the median task", mean / TASK_S)


def main() -> None:
    for case in (one_slow, one_dead, paper, compute_bound):
        case()
    for path in sys.argv[1:]:
        replay(path)


if __name__ == "__main__":
    main()
