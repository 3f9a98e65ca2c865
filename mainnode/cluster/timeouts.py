"""How long to wait for a worker, judged from recent rounds.

A timeout for results or for silence is harmless: it adds requests and never discards work.
So those two err on the short side. One freak round does not make the next ones wait longer.
"""

import math
from collections import deque
from dataclasses import dataclass, field

_ROUNDS_REMEMBERED = 32
_BACKOFF_CEILING_S = 30.0


class AdaptiveTimeout:
    def __init__(self, floor_s: float, initial_s: float, margin: float = 4.0) -> None:
        self._floor_s, self._initial_s, self._margin = floor_s, initial_s, margin
        self._recent_s: deque[float] = deque(maxlen=_ROUNDS_REMEMBERED)

    def observe(self, slowest_s: float) -> None:
        """Note the longest that a round's workers took."""
        self._recent_s.append(slowest_s)

    def seconds(self) -> float:
        if not self._recent_s:
            return self._initial_s
        upper_quartile = sorted(self._recent_s)[3 * (len(self._recent_s) - 1) // 4]
        return self.after(upper_quartile)

    def after(self, slowest_s: float) -> float:
        """What this one observation would call for."""
        return max(self._floor_s, self._margin * slowest_s)

    @staticmethod
    def longer_than(last_s: float) -> float:
        return max(last_s, min(2 * last_s, _BACKOFF_CEILING_S))


@dataclass
class Timeouts:
    """For one kind of query, since kinds differ in cost."""

    for_results: AdaptiveTimeout = field(default_factory=lambda: AdaptiveTimeout(0.05, 0.15))
    """From Terminate to Result, for a worker that has done the tasks."""
    for_silence: AdaptiveTimeout = field(default_factory=lambda: AdaptiveTimeout(0.25, 2.0))
    """From Assign to a worker's first flag."""
    for_stall: AdaptiveTimeout = field(default_factory=lambda: AdaptiveTimeout(5.0, math.inf, margin=10.0))
    """For any one task or result. With nothing to compare a worker with, it is never taken for stalled."""
