"""Estimating the delay model from the arrival times of a run's `Progress` flags.

The log is no plain sample of task times. A round ends as soon as it can, which cuts the slow tasks short; a
worker without a flag may have failed or only been slow; and the rounds with most failures are the ones issued
again. The likelihood allows for all three: a running task counts as "longer than this", a worker without a
flag as either case, and a retried round as "too many failed".

The textbook estimate of a shift is the shortest time seen, which a single late flag ruins by shortening the
next gap. So the rate comes from what exceeds a low threshold (an exponential has no memory), and the shift
from the share that ends below it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.records.run import Run
from nestgrad.analysis.latency import POOLED, SIGNALLING, RoundTime
from nestgrad.analysis.stopping import Floats

MIN_TASKS = 30
_THRESHOLD_SHARE = 0.2
_EVIDENCE = 1.92  # a gain in log likelihood that chance alone brings in one run of 40
_CLOCK_TICK_S = 1e-6


@dataclass(frozen=True, slots=True)
class Fit:
    faults: Faults
    finished_tasks: int
    cut_short_tasks: int
    notes: tuple[str, ...]
    """What this run could not show, and what was assumed in its place."""


@dataclass(frozen=True, slots=True)
class _Tasks:
    finished_s: Floats
    cut_short_s: Floats

    @property
    def threshold_s(self) -> float:
        return float(np.quantile(self.finished_s, _THRESHOLD_SHARE))

    def excess_s(self) -> tuple[Floats, Floats]:
        """How far the finished tasks, and those cut short, went past the threshold."""
        finished, cut_short = self.finished_s - self.threshold_s, self.cut_short_s - self.threshold_s
        return finished[finished > _CLOCK_TICK_S], cut_short[cut_short >= 0]

    def log_survival(self) -> float:
        """The Kaplan–Meier estimate of the share of tasks that last past the threshold."""
        everything = np.sort(np.concatenate([self.finished_s, self.cut_short_s]))
        ends, counts = np.unique(self.finished_s[self.finished_s <= self.threshold_s], return_counts=True)
        at_risk = len(everything) - np.searchsorted(everything, ends)
        return float(np.log(np.maximum(1 - counts / at_risk, 1e-9)).sum())


def fit_delays(run: Run) -> Fit:
    """The shift, rate, failure probability and per-round delays that best explain a run, compute included.

    Queries differ in cost and layouts in the size of a task, so only the largest of `run.parts()` is used.
    """
    notes, all_rounds, run = [], len(run.rounds), run.parts()[0]
    if len(run.rounds) < all_rounds:
        which = f"{len(run.rounds):,} of {all_rounds:,} rounds are alike, and only these were used"
        notes.append(f"{which} ({run.rounds[0].query} queries; {run.layout})")
    first, later = _pool_task_times(run) if run.scheme in POOLED else _task_times(run)
    if len(first.finished_s) < MIN_TASKS:
        raise InputError(
            f"{run.folder} shows {len(first.finished_s)} first tasks outside retried rounds, and a fit needs "
            f"{MIN_TASKS}: train for more rounds, as with --optimizer gd --tol 0 --max-iter 200"
        )
    has_later = len(later.finished_s) >= MIN_TASKS
    rate, fail_prob, first_survival = _maximise_likelihood(run, first, later if has_later else None)
    first_shift_s = max(0.0, first.threshold_s + math.log(first_survival) / rate)

    injected = run.faults or Faults()
    signals = run.scheme in SIGNALLING
    if has_later:
        shift_s = min(first_shift_s, max(0.0, later.threshold_s + later.log_survival() / rate))
    else:
        shift_s = max(0.0, first_shift_s - injected.round_delay_s(signals))
        cause = (
            "only first tasks are used under pool"
            if run.scheme in POOLED
            else "few workers got to a second task"
        )
        notes.append(f"{cause}, so the network's delay is counted in the shift")
    signal_s, start_s = injected.signal_delay, first_shift_s - shift_s
    if signals:
        signal_s = min(signal_s, start_s)  # an injected signalling delay is paid before the first task
        start_s -= signal_s
        signal_s += max(0.0, float(np.median([one.latency_s - one.decided_s for one in run.rounds])))
    else:
        notes.append(f"{run.scheme} does not signal, so the cost of Terminate was not measured")
    return Fit(
        Faults(shift_s, rate, start_s, signal_s, fail_prob),
        finished_tasks=len(first.finished_s) + len(later.finished_s),
        cut_short_tasks=len(first.cut_short_s) + len(later.cut_short_s),
        notes=tuple(notes),
    )


def _task_times(run: Run) -> tuple[_Tasks, _Tasks]:
    """First tasks, which include the round's delay, and later tasks."""
    finished: tuple[list[float], list[float]] = ([], [])
    cut_short: tuple[list[float], list[float]] = ([], [])
    for one in run.rounds:
        if one.retries:
            continue
        for slot, arrivals in enumerate(one.progress_s):
            if slot in one.absent:
                continue
            # After the decision only the workers that were asked go on, so later flags are no fair sample.
            flags = [arrival for arrival in arrivals if arrival <= one.decided_s]
            previous = 0.0
            for task, arrival in enumerate(flags):
                finished[task > 0].append(arrival - previous)
                previous = arrival
            if len(flags) <= run.tolerance:
                cut_short[len(flags) > 0].append(one.decided_s - previous)
    first, later = (_Tasks(np.array(a), np.array(b)) for a, b in zip(finished, cut_short, strict=True))
    return first, later


def _pool_task_times(run: Run) -> tuple[_Tasks, _Tasks]:
    """What each worker's own shard would have taken, at the pace of the groups that it finished.

    Later groups are no fair sample, since a worker may wait before it is given one.
    """
    delay_s = (run.faults or Faults()).round_delay_s(signals=True)
    finished, cut_short = [], []
    for one in run.rounds:
        for slot in set(range(0 if one.retries else run.workers)).difference(one.absent):
            own = one.progress_s[slot][: one.own[slot] if one.own else one.groups]
            flags = [arrival for arrival in own if arrival <= one.decided_s]
            if len(flags) > 1:
                finished.append(flags[0] + (flags[-1] - flags[0]) / (len(flags) - 1) * (one.groups - 1))
            elif flags:
                finished.append(delay_s + (flags[0] - delay_s) * one.groups)
            else:
                cut_short.append(delay_s + (one.decided_s - delay_s) * one.groups)
    return _Tasks(np.array(finished), np.array(cut_short)), _Tasks(np.empty(0), np.empty(0))


def _maximise_likelihood(run: Run, first: _Tasks, later: _Tasks | None) -> tuple[float, float, float]:
    """The rate, the failure probability, and the share of live workers' first tasks past the threshold."""
    slow_s, flagless_s = first.excess_s()
    quick = len(first.finished_s) - len(slow_s)
    ends, exposure_s = len(slow_s), float(slow_s.sum())
    if later:
        finished_s, cut_short_s = later.excess_s()
        ends, exposure_s = ends + len(finished_s), exposure_s + float(finished_s.sum() + cut_short_s.sum())
    retried = sum(one.retries > 0 for one in run.rounds)
    rough_rate = ends / exposure_s if ends else math.inf

    absent = sum(len(set(one.absent)) for one in run.rounds) / (len(run.rounds) * run.workers)

    # The chance that `pool` cannot finish is simulated, and has no slope. That of `fixed` bounds it closely.
    smooth_scheme = "fixed" if run.scheme in POOLED else run.scheme

    def fail_prob(silent: float) -> float:
        """Absent workers are simply counted. Only the silent ones have to be inferred."""
        return min(1.0, absent + (1 - absent) * silent)

    def cost(log_rate: float, survival_odds: float, silent: float) -> float:
        survival = special.expit(survival_odds)
        likelihood = special.xlogy(len(slow_s), survival) + special.xlogy(quick, 1 - survival)
        log_running = np.full(len(flagless_s), -math.inf)
        if ends:
            rate = rough_rate * math.exp(log_rate)
            likelihood += ends * log_rate - rate * exposure_s
            log_running = math.log((1 - silent) * survival) - rate * flagless_s
        likelihood += special.xlogy(len(first.finished_s), 1 - silent)
        likelihood += np.logaddexp(special.xlogy(1, silent), log_running).sum()
        if retried:
            failing = RoundTime(
                smooth_scheme, run.workers, run.tolerance, Faults(fail_prob=fail_prob(silent))
            )
            likelihood += retried * math.log(max(failing.unfinished, 1e-300))
        return -float(likelihood)

    bounds = [(-10, 10), (-20, 20)]
    free = optimize.minimize(
        lambda x: cost(x[0], x[1], special.expit(x[2])),
        [0, 1, -3],
        method="L-BFGS-B",
        bounds=[*bounds, (-20, 8)],
    )
    best, silent = free.x, float(special.expit(free.x[2]))
    # Slow workers alone can pass for a few failures, and a plan would then buy storage against nothing.
    if math.isfinite(cost(free.x[0], free.x[1], 0)):
        sound = optimize.minimize(lambda x: cost(x[0], x[1], 0), free.x[:2], method="L-BFGS-B", bounds=bounds)
        if sound.fun - free.fun < _EVIDENCE:
            best, silent = sound.x, 0.0
    return rough_rate * math.exp(best[0]), fail_prob(silent), float(special.expit(best[1]))
