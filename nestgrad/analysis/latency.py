"""The distribution of round time: exact under the paper's delay model, and otherwise simulated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.schemes import SCHEMES as _REGISTRY
from nestgrad.analysis import simulation, stopping
from nestgrad.analysis.quadrature import integrate
from nestgrad.analysis.stopping import Floats

_RULES = {
    "uncoded": stopping.fixed,
    "fixed": stopping.fixed,
    "nested": stopping.nested,
    "cover": stopping.cover,
}
EXACT_SCHEMES = tuple(_RULES)
SCHEMES = (*_RULES, *(name for name in _REGISTRY if name not in _RULES))
"""In the order of the tables."""
SIGNALLING = tuple(name for name in SCHEMES if _REGISTRY[name].signals)
POOLED = tuple(name for name in SCHEMES if _REGISTRY[name].pooled)
MAX_ANALYSED_WORKERS = 4096

PAPER_WORKERS = 8


def paper_faults(unit_s: float = 1.0) -> Faults:
    """The delays behind the paper's figures, with its unit of time lasting `unit_s` seconds."""
    return Faults(
        delay_shift=0.5 * unit_s, delay_rate=0.5 / unit_s, signal_delay=0.1 * unit_s, fail_prob=0.05
    )


@dataclass(frozen=True)
class RoundTime:
    """The time T from the start of a round to its gradient, in seconds. `uncoded` ignores the tolerance.

    T is infinite when too many workers fail; a real cluster then issues the round again.
    """

    scheme: str
    workers: int
    tolerance: int
    faults: Faults
    simulated_rounds: int | None = None
    """None where a formula gives T. `pool` and a delay trace have none, and get a number by default."""

    def __post_init__(self) -> None:
        if self.scheme not in SCHEMES:
            raise InputError(f"--scheme must be one of {', '.join(SCHEMES)}, not {self.scheme!r}")
        if not _REGISTRY[self.scheme].redundant:
            object.__setattr__(self, "tolerance", 0)
        if not isinstance(self.workers, Integral) or not 1 <= self.workers <= MAX_ANALYSED_WORKERS:
            raise InputError(
                f"--workers must be a whole number from 1 to {MAX_ANALYSED_WORKERS}, not {self.workers}"
            )
        if not isinstance(self.tolerance, Integral) or not 0 <= self.tolerance < self.workers:
            raise InputError(
                f"--tolerance must be a whole number from 0 to {self.workers - 1}, "
                f"one less than --workers, not {self.tolerance}"
            )
        if self.faults.crash_prob:
            raise InputError("the delay model has no restarts: give crash_prob as part of fail_prob")
        if not self._latest_s < 1e100:
            raise InputError("these delays are too long to calculate with: give them in a larger unit")
        self.faults.check()
        most = simulation.MOST_TASKS // (self.workers * (self.tolerance + 1))
        if self.simulated_rounds is None:
            if self.scheme not in _RULES or self.faults.delay_trace:
                rounds = simulation.affordable_rounds(self.scheme, self.workers)
                object.__setattr__(self, "simulated_rounds", min(rounds, most))
        elif not isinstance(self.simulated_rounds, Integral) or not 1 <= self.simulated_rounds <= most:
            raise InputError(
                f"--simulate must be a whole number from 1 to {most:,}, not {self.simulated_rounds}"
            )

    @property
    def simulated(self) -> bool:
        return self.simulated_rounds is not None

    @overload
    def cdf(self, t: float) -> float: ...
    @overload
    def cdf(self, t: Sequence[float] | Floats) -> Floats: ...
    def cdf(self, t: ArrayLike) -> float | Floats:
        """P(T ≤ t), in the shape of `t`. It rises to 1 − `unfinished`."""
        times = np.asarray(t, dtype=float)
        if np.isnan(times).any():
            raise InputError("a time must be a number of seconds, not nan")
        if self.simulated:
            done = np.searchsorted(self._sample_s, times * (1 + 1e-12), side="right")
            values = np.asarray(done / max(1, len(self._sample_s)) * (1 - self.unfinished))
        else:
            values = self._cdfs(times.ravel() - self._round_delay_s, [self.tolerance]).reshape(times.shape)
        return values if values.ndim else float(values)

    @overload
    def quantile(self, q: float) -> float: ...
    @overload
    def quantile(self, q: Sequence[float] | Floats) -> Floats: ...
    def quantile(self, q: ArrayLike) -> float | Floats:
        """The first time by which a share `q` of all rounds has finished, or infinity if fewer ever do."""
        shares = np.asarray(q, dtype=float)
        if not ((shares > 0) & (shares < 1)).all():
            raise InputError(f"a quantile must lie between 0 and 1, as 0.99 does; got {shares.tolist()}")
        values = self._simulated_quantiles(shares) if self.simulated else self._exact_quantiles(shares)
        return values if values.ndim else float(values)

    def _simulated_quantiles(self, shares: Floats) -> Floats:
        reached = np.append(self.cdf(self._sample_s), 1.0)
        return np.asarray(np.append(self._sample_s, math.inf)[np.searchsorted(reached, shares - 1e-12)])

    def _exact_quantiles(self, shares: Floats) -> Floats:
        low = np.full(shares.size, self.faults.delay_shift)
        high = np.full(shares.size, self._latest_s - self._round_delay_s)
        for _ in range(44):  # bisection, because without random delay the curve has jumps
            middle = (low + high) / 2
            reached = self._cdfs(middle, [self.tolerance])[:, 0] >= shares.ravel()
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        finishes = shares <= self.cdf(math.inf)
        return np.where(finishes, high.reshape(shares.shape) + self._round_delay_s, math.inf)

    @cached_property
    def unfinished(self) -> float:
        """The chance that a round cannot finish, because too many workers fail."""
        fail = self.faults.fail_prob
        if self.scheme not in ("cover", *POOLED) or self.tolerance in (0, self.workers - 1) or not fail:
            chance = special.betainc(self.tolerance + 1, self.workers - self.tolerance, fail)
        elif self.scheme in POOLED:
            chance = simulation.pool_unfinished(self.workers, self.tolerance, fail)
        else:
            # Where 1 − cdf(∞) is mostly rounding error, two runs of failed neighbours are too rare to count.
            chance = self.workers * (1 - fail) * fail ** (self.tolerance + 1) + fail**self.workers
            if chance > 1e-7:
                chance = 1 - self._cdfs(np.array([math.inf]), [self.tolerance])[0, 0]
        return 1.0 if fail == 1 else min(float(chance), math.nextafter(1, 0))

    @cached_property
    def mean(self) -> float:
        """The mean time of the rounds that finish, or infinity if none does."""
        if self.simulated:
            return float(self._sample_s.mean()) if len(self._sample_s) else math.inf
        return float(self.means([self.tolerance])[0])

    def means(self, tolerances: Sequence[int], precision: float = 1e-9) -> Floats:
        """`mean` at several tolerances, none above this one's. Exact ones cost about as much as one."""
        if self.simulated:
            return np.array([replace(self, tolerance=tolerance).mean for tolerance in tolerances])
        shift, rate = self.faults.delay_shift, self.faults.delay_rate
        finish = self._cdfs(np.array([math.inf]), tolerances)[0]
        possible = finish > 1e-280  # any less, and the terms behind it have underflowed

        def still_running(elapsed: Floats) -> Floats:
            return 1 - self._cdfs(elapsed, tolerances) / np.where(possible, finish, 1)

        if rate == math.inf:
            excess = shift * still_running(shift * (np.arange(self.tolerance) + 1.5)).sum(axis=0)
        else:
            end = self._latest_s - self._round_delay_s
            excess = integrate(still_running, shift, end, precision * (shift + 1 / rate))
        return np.where(possible, self._round_delay_s + shift + excess, math.inf)

    @cached_property
    def _sample_s(self) -> Floats:
        assert self.simulated_rounds
        setting = self.scheme, self.workers, self.tolerance, self.faults, self.simulated_rounds
        return simulation.finished_times(*setting) + self._round_delay_s

    @property
    def _round_delay_s(self) -> float:
        return self.faults.round_delay_s(self.scheme in SIGNALLING)

    @property
    def _latest_s(self) -> float:
        """By now every live worker has finished all its tasks, in all but one round of 10¹³."""
        tasks = self.tolerance + 1
        random_part = float(special.gammainccinv(tasks, 1e-13 / self.workers)) / self.faults.delay_rate
        return self._round_delay_s + tasks * self.faults.delay_shift + random_part

    def _cdfs(self, elapsed: Floats, tolerances: Sequence[int]) -> Floats:
        """P(T ≤ t) with a column per tolerance, for times counted from the start of the first task."""
        faults, tasks = self.faults, np.arange(1, self.tolerance + 2)
        slack = elapsed[:, None] - tasks * faults.delay_shift
        if faults.delay_rate == math.inf:
            done = slack >= -1e-14 * self._latest_s  # three tasks of 0.1 s are done at 0.3 s
        else:
            with np.errstate(over="ignore"):
                done = special.gammainc(tasks, faults.delay_rate * np.maximum(slack, 0))
        done_and_alive = np.asarray(done, dtype=float) * (1 - faults.fail_prob)
        return np.asarray(np.clip(_RULES[self.scheme](done_and_alive, self.workers, tolerances), 0, 1))


def horizon_s(theories: Sequence[RoundTime]) -> float:
    """A time by which every curve has all but levelled off."""
    ends = [one.quantile(0.995 * finish) for one in theories if (finish := one.cdf(math.inf)) > 1e-280]
    return 1.05 * max(ends, default=0) or 1.0
