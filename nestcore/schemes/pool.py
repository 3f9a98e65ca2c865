"""The pool scheme: small groups of rows, with copies spread over all workers and handed out as needed."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

from nestcore.schemes.base import Scheme
from nestcore.schemes.dispatch import Dispatcher

MOST_GROUPS_PER_SHARD = 8


class Pool(Scheme):
    """With g groups per shard, slot i owns groups i·g to i·g + g − 1."""

    summary = "small groups handed out during the round; a slow worker costs only what it fails to do"
    pooled = True

    def __init__(
        self, workers: int, tolerance: int, seed: int = 0, groups_per_shard: int = MOST_GROUPS_PER_SHARD
    ) -> None:
        super().__init__(workers, tolerance, seed)
        self.groups_per_shard, self.groups = groups_per_shard, workers * groups_per_shard

    @classmethod
    def tolerance_to_lose(cls, zone: int, others: int) -> int:
        return 1

    def own(self, slot: int) -> range:
        """Empty for a spare, which works in a slot beyond the last."""
        start = slot * self.groups_per_shard
        return range(start, min(start + self.groups_per_shard, self.groups))

    def copies_of(self, group: int) -> list[int]:
        """The slots that hold it besides its owner. A shard's copies go round all other slots in turn."""
        owner, place = divmod(group, self.groups_per_shard)
        turns = range(place * self.tolerance, (place + 1) * self.tolerance)
        return [(owner + 1 + turn % (self.workers - 1)) % self.workers for turn in turns]

    @cached_property
    def holdings(self) -> list[list[int]]:
        """Each slot's groups, its own first, before zones or lost workers move any."""
        holdings = [list(self.own(slot)) for slot in range(self.workers)]
        for group in range(self.groups):
            for slot in self.copies_of(group):
                holdings[slot].append(group)
        return holdings

    def can_finish(self, slots: Collection[int]) -> bool:
        return len({group for slot in slots for group in self.holdings[slot]}) == self.groups

    def simulate(self, delays_s: Sequence[Sequence[float]], message_s: float = 0.0) -> float:
        """When the last group of one round is flagged, or inf if it never is.

        `delays_s[slot][u]` is what that worker's u-th shard's worth of groups takes, and `message_s` is the
        time from a flag to the arrival of the orders that answer it.
        """
        if not self.can_finish([slot for slot, delays in enumerate(delays_s) if delays[0] < math.inf]):
            return math.inf
        dispatcher, now, share = Dispatcher(self.groups, 0.0), 0.0, self.groups_per_shard
        flag_at, begun = [math.inf] * self.workers, [0] * self.workers

        def begin_next(slot: int, start: float) -> None:
            queue, delays = dispatcher.queues[slot], delays_s[slot]
            if not queue.unflagged or delays[0] == math.inf:
                flag_at[slot] = math.inf
            elif queue.unflagged[0] in queue.wanted:
                flag_at[slot] = start + delays[min(begun[slot] // share, len(delays) - 1)] / share
                begun[slot] += 1
            else:
                flag_at[slot] = start

        for slot, held in enumerate(self.holdings):
            dispatcher.seated(slot, self.own(slot), held, now)
            begin_next(slot, now)
        dispatcher.feed_all(now)
        while dispatcher.open:
            for slot in dispatcher.changes():
                queue = dispatcher.queues[slot]
                if flag_at[slot] == math.inf:
                    begin_next(slot, now + message_s)
                elif queue.unflagged[0] not in queue.wanted:
                    flag_at[slot] = min(flag_at[slot], now + message_s)
            if (now := min(dispatcher.deadline, *flag_at)) == math.inf:
                break
            if now == dispatcher.deadline:
                dispatcher.feed_all(now)
            else:
                slot = flag_at.index(now)
                dispatcher.flagged(slot, now)
                begin_next(slot, now)
                dispatcher.feed(slot, now)
        return now
