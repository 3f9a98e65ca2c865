"""A round of the pool scheme.

The dispatcher hands out groups until each has been done by somebody. Then every group is asked of one worker
that did it, and each worker sends one sum. Sums are added as they arrive, so none has to be kept. When a
responder is lost or overdue, only its groups are handed out again. A late sum still counts, unless one of its
groups has been added meanwhile.
"""

import math

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import Assign, Requeue, Terminate
from nestcore.schemes.dispatch import Dispatcher

from .placement import PoolPlacement
from .round import OpenRound, Orders, Slot
from .timeouts import Timeouts


class PoolRound(OpenRound):
    def __init__(self, placement: PoolPlacement, assign: Assign, timeouts: Timeouts, now: float) -> None:
        super().__init__(placement, assign, timeouts, now)
        self._pool = placement.scheme
        self._dispatcher = Dispatcher(self._pool.groups, now)
        self._missing = set(range(self._pool.groups))
        self._sum: Floats | None = np.zeros(self.answer_size)
        self._awaited: set[tuple[int, Terminate]] = set()
        """Requests for missing groups, no two of which name the same."""
        self._flag_of: dict[tuple[int, int], int] = {}
        """For a slot and a group, the position of that flag in the slot's progress."""
        self._ever_done: set[int] = set()

    @property
    def deadline(self) -> float:
        return min(self._dispatcher.deadline, super().deadline)

    def time_passed(self, now: float) -> Orders:
        if now >= self._dispatcher.deadline:
            self._dispatcher.feed_all(now)
        return self._requeue(now) + super().time_passed(now)

    def _entered(self, index: int, now: float) -> None:
        self._dispatcher.seated(index, self._pool.own(index), self.slots[index].loaded, now)

    def _left(self, index: int) -> None:
        self._dispatcher.lost(index)
        self._awaited = {request for request in self._awaited if request[0] != index}

    def _has_tasks(self, index: int, slot: Slot) -> bool:
        return bool(self._dispatcher.queues[index].unflagged)

    def _flagged(self, index: int, slot: Slot, now: float) -> Orders:
        dispatcher = self._dispatcher
        slot.flags += 1
        if (group := dispatcher.flagged(index, now)) is not None:
            if slot.own == len(slot.progress_s) and group in self._pool.own(index):
                slot.own += 1
            self._flag_of[index, group] = len(slot.progress_s)
            slot.progress_s.append(now - self.started_at)
            if group not in self._ever_done:
                self._ever_done.add(group)
                self.progress_at = now
            if slot.suspect or not dispatcher.open:
                slot.suspect = False
                return self._changed(now)
        dispatcher.feed(index, now)
        return self._requeue(now)

    def _answered(self, index: int, request: Terminate, vector: Floats | None, now: float) -> Orders:
        if self._missing.issuperset(request.groups):
            self._missing.difference_update(request.groups)
            self.slots[index].used += [self._flag_of[index, group] for group in request.groups]
            self.slots[index].used.sort()
            if vector is None or self._sum is None:
                self._sum = None
            else:
                self._sum += vector
        if not self._missing:
            self._finish(self._sum, now)
        elif (index, request) in self._awaited:
            self._awaited.remove((index, request))
        else:  # a late one, which may have made others useless
            self._awaited = {one for one in self._awaited if self._missing.issuperset(one[1].groups)}
            return self._changed(now)
        return []

    def _give_up_on_results(self) -> list[int]:
        late, self._awaited = [index for index, _ in self._awaited], set()
        return late

    def _changed(self, now: float) -> Orders:
        wanted = self._missing.difference(*(request.groups for _, request in self._awaited))
        shares = {}
        for index, queue in self._dispatcher.queues.items():
            if not self.slots[index].suspect and (share := wanted & queue.done):
                shares[index] = tuple(sorted(share))
                wanted -= share
        self._dispatcher.open = wanted
        orders: Orders = []
        if wanted:
            self._dispatcher.feed_all(now)
        elif shares:
            self._dispatcher.deadline = math.inf
            self._await_results(now)
            for index, groups in shares.items():
                slot, request = self.slots[index], Terminate(self.number, len(groups), groups=groups)
                self._awaited.add((index, request))
                if request not in slot.asked:
                    slot.asked[request] = slot.quiet_since = now
                    orders.append((index, request))
        return orders + self._requeue(now)

    def _requeue(self, now: float) -> Orders:
        orders: Orders = []
        for index, change in self._dispatcher.changes().items():
            slot = self.slots[index]
            slot.quiet_since = max(slot.quiet_since, self._dispatcher.queues[index].busy_since)
            orders.append((index, Requeue(self.number, tuple(change.append), tuple(change.skip))))
        return orders
