"""Round times where no formula gives them: under `pool`, and for measured delays. Seeded, so repeatable."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from nestcore.delays import Faults, read_trace
from nestcore.schemes import SCHEMES
from nestcore.schemes.pool import Pool
from nestgrad.analysis.stopping import Floats

_POOL_BUDGET, _RING_BUDGET = 4_000, 200_000
"""Rounds times workers. `pool` plays its real policy flag by flag, and the others are sorted arrays."""
_FEWEST_ROUNDS = 20
MOST_TASKS = 2**25
"""In one simulation, which holds all their times in memory."""
_FAILURE_SAMPLES = 2**21


def affordable_rounds(scheme: str, workers: int) -> int:
    return max(_FEWEST_ROUNDS, (_POOL_BUDGET if SCHEMES[scheme].pooled else _RING_BUDGET) // max(workers, 8))


def finished_times(scheme: str, workers: int, tolerance: int, faults: Faults, rounds: int) -> Floats:
    """Sorted, from the start of the first task, and without the rounds that cannot finish."""
    tasks_s = _task_times(faults, rounds, workers, tolerance + 1)
    if SCHEMES[scheme].pooled:
        pool = Pool(workers, tolerance)
        times = np.array([pool.simulate(one.tolist()) for one in tasks_s])
    else:
        times = _ROUND_ENDS[scheme](tasks_s.cumsum(axis=2))
    return np.sort(times[np.isfinite(times)])


def _task_times(faults: Faults, rounds: int, workers: int, tasks: int) -> Floats:
    """Rounds × workers × tasks. More tasks extend the same draws, so tolerances are compared fairly."""
    trace = np.array(read_trace(faults.delay_trace) if faults.delay_trace else [[0.0]])
    is_random = faults.delay_rate < math.inf or faults.fail_prob
    if rounds >= len(trace):  # every row equally often
        rows = np.tile(np.arange(len(trace)), rounds // len(trace) if is_random else 1)
    else:
        rows = np.sort(np.random.default_rng(0).choice(len(trace), rounds, replace=False))
    steady_s = faults.delay_shift + trace[np.ix_(rows, np.arange(workers) % trace.shape[1])]
    random = np.random.default_rng(1)

    def uniform() -> Floats:
        """Each worker's draws cover the range evenly (a Latin hypercube), which steadies the mean."""
        strata = random.random(steady_s.shape).argsort(axis=0)
        return np.asarray((strata + random.random(steady_s.shape)) / len(rows))

    steady_s[uniform() < faults.fail_prob] = math.inf
    return np.stack([steady_s - np.log1p(-uniform()) / faults.delay_rate for _ in range(tasks)], axis=2)


def _layer_ends(ends_s: Floats) -> Floats:
    """Layer σ can be decoded once all but σ workers have finished σ + 1 tasks."""
    layers = np.arange(ends_s.shape[2])
    return np.sort(ends_s, axis=1)[:, -1 - layers, layers]


def _cover_ends(ends_s: Floats) -> Floats:
    by_shard = [np.roll(ends_s[:, :, task], task, axis=1) for task in range(ends_s.shape[2])]
    return np.asarray(np.min(by_shard, axis=0).max(axis=1))


_ROUND_ENDS: dict[str, Callable[[Floats], Floats]] = {
    "uncoded": lambda ends_s: _layer_ends(ends_s)[:, -1],
    "fixed": lambda ends_s: _layer_ends(ends_s)[:, -1],
    "nested": lambda ends_s: _layer_ends(ends_s).min(axis=1),
    "cover": _cover_ends,
}
"""From the times at which each worker ends each task, to the time at which each round ends."""


@lru_cache(maxsize=256)
def pool_unfinished(workers: int, tolerance: int, fail_prob: float) -> float:
    """The chance that all holders of some group fail.

    A rare event would never come up in plain draws. So each draw fails one group's holders on purpose, and
    counts for the reciprocal of the number of groups that it lost (the estimator of Karp and Luby).
    """
    pool = Pool(workers, tolerance)
    holders: list[list[int]] = [[] for _ in range(pool.groups)]
    for slot, held in enumerate(pool.holdings):
        for group in held:
            holders[group].append(slot)
    sets = np.unique(holders, axis=0)
    expected_lost = len(sets) * fail_prob ** (tolerance + 1)
    random, draws = np.random.default_rng(2), min(20_000, max(64, _FAILURE_SAMPLES // sets.size))
    failed = random.random((draws, workers)) < fail_prob
    if expected_lost > 1:
        return float(np.mean(np.all(failed[:, sets], axis=2).sum(axis=1) > 0))
    np.put_along_axis(failed, random.choice(sets, draws), True, axis=1)
    return float(expected_lost * (1 / failed[:, sets].all(axis=2).sum(axis=1)).mean())
