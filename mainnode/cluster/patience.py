"""How long to wait for a worker, judged from recent rounds.

Running out of patience is harmless: it adds requests and never discards work. So these err on the
short side, and one freak round does not make the next ones wait longer.
"""

from collections import deque
from dataclasses import dataclass, field

_ROUNDS_REMEMBERED = 32
_MARGIN = 4.0
_BACKOFF_CEILING_S = 30.0


class AdaptiveTimeout:
    def __init__(self, floor_s: float, initial_s: float) -> None:
        self._floor_s, self._initial_s = floor_s, initial_s
        self._recent_s: deque[float] = deque(maxlen=_ROUNDS_REMEMBERED)

    def observe(self, slowest_s: float) -> None:
        """Note the longest that a round's workers took."""
        self._recent_s.append(slowest_s)

    def seconds(self) -> float:
        if not self._recent_s:
            return self._initial_s
        upper_quartile = sorted(self._recent_s)[3 * (len(self._recent_s) - 1) // 4]
        return max(self._floor_s, _MARGIN * upper_quartile)

    @staticmethod
    def longer_than(last_s: float) -> float:
        return max(last_s, min(2 * last_s, _BACKOFF_CEILING_S))


@dataclass
class Patience:
    for_results: AdaptiveTimeout = field(default_factory=lambda: AdaptiveTimeout(0.05, 0.15))
    """From Terminate to Result, for a worker that has done the tasks."""
    for_silence: AdaptiveTimeout = field(default_factory=lambda: AdaptiveTimeout(0.25, 2.0))
    """From Assign to a worker's first flag."""
