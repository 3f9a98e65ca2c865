"""Who reads which piece, in one pass over the data. The time is an input, and there is no I/O.

The pieces are dealt out in stretches, one for each worker, so that it meets the same ones in every pass
and can keep them parsed. A worker whose stretch is done takes from the end of the longest. When nothing is
left, it repeats a piece that is overdue, so a slow, frozen or dead worker delays the pass only briefly.
"""

import math
from collections import deque

_LEAST_PATIENCE_S = 0.5
_FIRST_PATIENCE_S = 5.0
"""Until some piece has shown how long one takes."""


class WorkQueue:
    def __init__(self, pieces: int, workers: int) -> None:
        edges = [worker * pieces // workers for worker in range(workers + 1)]
        self._stretches = [deque(range(edges[worker], edges[worker + 1])) for worker in range(workers)]
        self._unfinished = set(range(pieces))
        self._issued: dict[int, list[float]] = {}
        """For each piece that is under way, when each worker that is still on it began."""
        self._total_s, self._results = 0.0, 0

    @property
    def is_done(self) -> bool:
        return not self._unfinished

    def take(self, worker: int, now: float) -> int | None:
        if worker < len(self._stretches) and self._stretches[worker]:
            piece = self._stretches[worker].popleft()
        elif longest := max(self._stretches, key=len):
            piece = longest.pop()
        elif self.next_due <= now:
            piece = min(self._issued, key=self._due)
        else:
            return None
        self._issued.setdefault(piece, []).append(now)
        return piece

    @property
    def next_due(self) -> float:
        return min(map(self._due, self._issued), default=math.inf)

    def _due(self, piece: int) -> float:
        if not (starts := self._issued[piece]):
            return -math.inf
        usual_s = self._total_s / self._results if self._results else _FIRST_PATIENCE_S / 2
        return starts[-1] + max(_LEAST_PATIENCE_S, 2 * usual_s) * 2.0 ** (len(starts) - 1)

    def abandoned(self, piece: int, began: float) -> None:
        if piece in self._issued:
            self._issued[piece].remove(began)

    def finished(self, piece: int, took_s: float) -> bool:
        """Whether this result is the one that counts."""
        if piece not in self._unfinished:
            return False
        self._unfinished.remove(piece)
        del self._issued[piece]
        self._total_s, self._results = self._total_s + took_s, self._results + 1
        return True

    def drop_after(self, piece: int) -> None:
        """This one found a fault, so only an earlier fault still matters."""
        self._unfinished = {other for other in self._unfinished if other < piece}
        self._issued = {other: starts for other, starts in self._issued.items() if other < piece}
        self._stretches = [deque(other for other in stretch if other < piece) for stretch in self._stretches]
