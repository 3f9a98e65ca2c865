"""A real run's round times beside the theory's."""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nestcore.errors import InputError
from nestcore.records.run import Run
from nestcore.schemes.pool import Pool
from nestgrad.analysis.latency import POOLED, SIGNALLING, RoundTime
from nestgrad.analysis.simulation import affordable_rounds
from nestgrad.analysis.stopping import Floats

_CLOSER_LOOK = 4
_REPLAYED_ROUNDS = 100


@dataclass(frozen=True)
class Comparison:
    run: Run
    theory: RoundTime
    overhead_s: float | None = None
    """The measured delay that the theory includes, or None if its parameters were fitted."""

    @cached_property
    def gap(self) -> float:
        """The largest vertical distance between the two distributions (Kolmogorov–Smirnov)."""
        times, rounds = finished_times(self.run), len(self.run.rounds)
        expected = self.theory.cdf(np.append(times, math.inf))
        below = np.arange(len(times) + 1) / rounds
        return float(max((expected - below).max(), (below[1:] - expected[:-1]).max(initial=0)))

    @property
    def chance_gap(self) -> float:
        """The gap that sampling alone stays under in 19 runs of 20 (Dvoretzky–Kiefer–Wolfowitz)."""
        variance = 1 / len(self.run.rounds) + 1 / (self.theory.simulated_rounds or math.inf)
        return min(1.0, math.sqrt(math.log(2 / 0.05) / 2 * variance))

    @property
    def mean_s(self) -> float:
        times = finished_times(self.run)
        return float(times.mean()) if len(times) else math.inf

    @property
    def unfinished(self) -> float:
        return 1 - len(finished_times(self.run)) / len(self.run.rounds)


def finished_times(run: Run) -> Floats:
    """Sorted round times. A round that was issued again is what the theory calls unfinished."""
    return np.sort([one.latency_s for one in run.rounds if not one.retries])


def can_compare(run: Run) -> bool:
    """Whether the run's delays are known, random, and of the kinds that the theory has."""
    if run.faults is None or run.faults.crash_prob:
        return False
    trace = run.faults.delay_trace
    return os.path.isfile(trace) if trace else run.faults.delay_rate < math.inf


def compare(run: Run) -> Comparison:
    """The theory for the delays injected into a run, plus the cluster's own measured overhead.

    Its `run` holds only the rounds of the commonest query, from the run's latest layout if that has any.
    """
    faults = run.faults
    if faults is None or not can_compare(run):
        raise InputError(
            f"{run.folder}: an overlay needs a run of `nestgrad train` with --delay-rate, or with a "
            "--delay-trace that is still there, and without --crash-prob; for any other run, "
            "`nestgrad report` draws a fitted curve"
        )
    parts = run.parts()
    run = next((part for part in parts if part.layout == run.layout), parts[0])
    overhead_s = _pool_overhead(run) if run.scheme in POOLED else measure_overhead(run)
    if run.scheme in SIGNALLING:
        faults = replace(faults, signal_delay=faults.signal_delay + overhead_s)
    else:
        faults = replace(faults, comm_delay=faults.comm_delay + overhead_s)
    theory = RoundTime(run.scheme, run.workers, run.tolerance, faults)
    if run.scheme in POOLED:  # enough that the simulation's own noise is not the larger part of the gap
        most = _CLOSER_LOOK * affordable_rounds(run.scheme, run.workers)
        theory = replace(theory, simulated_rounds=min(most, 4 * len(run.rounds) + 200))
    return Comparison(run, theory, overhead_s)


def measure_overhead(run: Run) -> float:
    """The median time a round spends on messages rather than on injected delay.

    The injected delays follow from the seed, so the moment at which the deciding task ended is known. From
    there to the gradient is the flag's trip, then Terminate and the results. Each round gives that time
    directly, whatever its length, so it cannot absorb a mismatch between the distributions.
    """
    assert run.faults is not None
    round_delay_s = run.faults.round_delay_s(run.scheme in SIGNALLING)
    overheads_s = []
    for one in run.rounds:
        flags = [
            (arrival, slot, tasks)
            for slot, arrivals in enumerate(one.progress_s)
            for tasks, arrival in enumerate(arrivals, 1)
            if arrival <= one.decided_s
        ]
        if flags and not one.retries:
            _, slot, tasks = max(flags)
            injected_s = sum(run.faults.draw(run.seed, slot, one.number, 0, tasks).task_delays_s)
            overheads_s.append(one.latency_s - round_delay_s - injected_s)
    return max(0.0, float(np.median(overheads_s))) if overheads_s else 0.0


def _pool_overhead(run: Run) -> float:
    """No single task decides a round of `pool`, so rounds are played again with their own injected delays."""
    assert run.faults is not None
    overheads_s = []
    for one in [one for one in run.rounds if not one.retries][-_REPLAYED_ROUNDS:]:
        draws = [
            run.faults.draw(run.seed, slot, one.number, 0, run.tolerance + 1) for slot in range(run.workers)
        ]
        delays_s = [[math.inf] * (run.tolerance + 1) if draw.silent else draw.task_delays_s for draw in draws]
        ideal_s = Pool(run.workers, run.tolerance, groups_per_shard=one.groups).simulate(delays_s)
        overheads_s.append(one.latency_s - run.faults.round_delay_s(True) - ideal_s)
    return max(0.0, float(np.median(overheads_s))) if overheads_s else 0.0
