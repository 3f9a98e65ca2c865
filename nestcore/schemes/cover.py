"""The stopping rule of Ramamoorthy, Meng and Girimaji, at ℓ = 1."""

from collections.abc import Collection, Sequence

from nestcore.schemes.ring import Combination, RingScheme, Selection, Weights


class Cover(RingScheme):
    """Stop once every shard has been finished by somebody."""

    summary = "plain sums; a round ends once every shard has been done by somebody"

    @classmethod
    def tolerance_to_lose(cls, zone: int, others: int) -> int:
        return -(-zone // others)

    def plan(self, done: Sequence[int]) -> Selection | None:
        covered = 0
        for slot, count in enumerate(done):
            covered |= ((1 << count) - 1) << slot
        ring = (1 << self.workers) - 1
        if (covered | covered >> self.workers) & ring != ring:
            return None
        # One member of a smallest cover holds shard 0, and from the right first member greed is optimal.
        chains = (self._chain(done, start) for start in range(-self.tolerance, 1) if start + done[start] > 0)
        return Selection(min(filter(None, chains), key=len), 0)

    def _chain(self, done: Sequence[int], start: int) -> dict[int, int] | None:
        """Go once round the ring, each time to the worker that reaches furthest, and cut where it begins."""
        n, end = self.workers, start + self.workers
        counts, position = {}, start
        while (reach := position + done[position % n]) < end:
            following = max(range(position + 1, reach + 1), key=lambda other: other + done[other % n])
            if following + done[following % n] <= reach:
                return None
            counts[position % n], position = following - position, following
        counts[position % n] = end - position
        return counts

    def decode(self, combinations: Collection[Combination]) -> Weights | None:
        n = self.workers
        if sum(tasks for _, tasks in combinations) < n:
            return None
        lengths: dict[int, list[int]] = {}
        for slot, tasks in combinations:
            lengths.setdefault(slot, []).append(tasks)
        # Combinations of several plans may be mixed, so look for any that tile the ring exactly.
        for start in range(-self.tolerance, 1):
            tilings: dict[int, tuple[Combination, ...]] = {start: ()}
            for position in range(start, start + n):
                if position in tilings:
                    for tasks in lengths.get(position % n, ()):
                        tilings.setdefault(position + tasks, (*tilings[position], (position % n, tasks)))
            if start + n in tilings:
                return dict.fromkeys(sorted(tilings[start + n]), 1.0)
        return None
