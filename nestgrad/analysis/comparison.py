"""A real run's round times beside the theory's."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nestcore.errors import InputError
from nestcore.records.run import Run
from nestgrad.analysis.latency import SIGNALLING, RoundTime
from nestgrad.analysis.stopping import Floats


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
        return min(1.0, math.sqrt(math.log(2 / 0.05) / (2 * len(self.run.rounds))))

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
    return run.faults is not None and run.faults.delay_rate < math.inf and not run.faults.crash_prob


def compare(run: Run) -> Comparison:
    """The theory for the delays injected into a run, plus the cluster's own measured overhead."""
    faults = run.faults
    if faults is None or not can_compare(run):
        raise InputError(
            f"{run.folder}: an overlay needs a run of `nestgrad train` with --delay-rate and without "
            "--crash-prob; for any other run, `nestgrad report` draws a fitted curve"
        )
    overhead_s = measure_overhead(run)
    if run.scheme in SIGNALLING:
        faults = replace(faults, signal_delay=faults.signal_delay + overhead_s)
    else:
        faults = replace(faults, comm_delay=faults.comm_delay + overhead_s)
    return Comparison(run, RoundTime(run.scheme, run.workers, run.tolerance, faults), overhead_s)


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
