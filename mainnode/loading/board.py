"""Who reads which piece, in one pass over the data. The time is an input, and there is no I/O.

The pieces are dealt out in runs, one for each lane, so that a worker meets the same ones in every pass and
can keep them parsed. A worker whose run is done takes from the end of the longest. When nothing is left, it
repeats an errand that is overdue, so a slow, frozen or dead worker delays the pass only briefly.
"""

import math
from collections import deque

_LEAST_PATIENCE_S = 0.5
_FIRST_PATIENCE_S = 5.0
"""Until some errand has shown how long one takes."""


class Board:
    def __init__(self, errands: int, lanes: int) -> None:
        edges = [lane * errands // lanes for lane in range(lanes + 1)]
        self._runs = [deque(range(edges[lane], edges[lane + 1])) for lane in range(lanes)]
        self._unanswered = set(range(errands))
        self._issued: dict[int, list[float]] = {}
        """For each errand that is under way, when each worker that is still on it began."""
        self._total_s, self._answers = 0.0, 0

    @property
    def is_done(self) -> bool:
        return not self._unanswered

    def take(self, lane: int, now: float) -> int | None:
        if lane < len(self._runs) and self._runs[lane]:
            errand = self._runs[lane].popleft()
        elif longest := max(self._runs, key=len):
            errand = longest.pop()
        elif self.next_due <= now:
            errand = min(self._issued, key=self._due)
        else:
            return None
        self._issued.setdefault(errand, []).append(now)
        return errand

    @property
    def next_due(self) -> float:
        return min(map(self._due, self._issued), default=math.inf)

    def _due(self, errand: int) -> float:
        if not (starts := self._issued[errand]):
            return -math.inf
        usual_s = self._total_s / self._answers if self._answers else _FIRST_PATIENCE_S / 2
        return starts[-1] + max(_LEAST_PATIENCE_S, 2 * usual_s) * 2.0 ** (len(starts) - 1)

    def abandoned(self, errand: int, began: float) -> None:
        if errand in self._issued:
            self._issued[errand].remove(began)

    def answered(self, errand: int, took_s: float) -> bool:
        """Whether this answer is the one that counts."""
        if errand not in self._unanswered:
            return False
        self._unanswered.remove(errand)
        del self._issued[errand]
        self._total_s, self._answers = self._total_s + took_s, self._answers + 1
        return True

    def drop_after(self, errand: int) -> None:
        """This one found a fault, so only an earlier fault still matters."""
        self._unanswered = {other for other in self._unanswered if other < errand}
        self._issued = {other: starts for other, starts in self._issued.items() if other < errand}
        self._runs = [deque(other for other in run if other < errand) for run in self._runs]
