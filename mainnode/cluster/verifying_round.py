"""A round in which two holders report each task's sum on its own, under any scheme.

Every worker goes through all the tasks that it holds, and the first two to flag a task are asked for its sum.
Sums that agree are added up, and the round's answer is made of those very sums. If two differ in more than
their last digits, both workers are asked for a perturbed sum, which shows how much of that may be rounding.
What is still in dispute, or has only one sum when the time for a second is over, is left to the referee.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import Assign, Requeue, Terminate
from nestcore.rounding import agree, rounding_bound, share_of_norm

from .membership import Member
from .placement import Placement, PoolPlacement
from .round import Claim, OpenRound, OpenTask, Orders, Slot
from .timeouts import Timeouts

GRACE_S = 2.0
"""Once every task has been done by somebody, second sums get this long, or twice as long as that took."""
_LATE_GRACE_S = 0.02
"""The least time for workers that were waited for in vain before, so that they do not slow every round."""


@dataclass(slots=True)
class _Task:
    holders: set[int] = field(default_factory=set)
    flagged: list[int] = field(default_factory=list)
    awaited: set[int] = field(default_factory=set)
    claims: dict[str, Claim] = field(default_factory=dict)
    """At most two, by identity, so that a worker that changes slots cannot confirm itself."""
    bounds: dict[str, Floats | None] = field(default_factory=dict)
    measuring: set[int] = field(default_factory=set)
    """The slots whose perturbed sums are out."""


class VerifyingRound(OpenRound):
    def __init__(
        self,
        placement: Placement,
        members: Mapping[int, Member],
        agreement: float,
        assign: Assign,
        timeouts: Timeouts,
        now: float,
    ) -> None:
        """`members` are the holders of the slots, and `agreement` is that of the `JobSpec`."""
        super().__init__(placement, assign, timeouts, now)
        self._members, self._agreement = members, agreement
        count = placement.scheme.workers * placement.tasks_per_shard
        self._open = {number: _Task() for number in range(count)}
        self._unfinished = set(self._open)
        """The open tasks that may yet get a sum, or a perturbed sum."""
        self._undone = set(self._open)
        """Those that nobody has flagged yet."""
        self._sum: Floats | None = np.zeros(self.answer_size)
        self._queues: dict[int, list[int]] = {}
        self._prefixes: dict[int, tuple[int, Floats | None]] = {}
        """For each slot that is asked for running totals, the latest and its number of tasks."""
        self._grace_s, self._grace_due, self._grace_is_over = 0.0, math.inf, False
        self._end_due = math.inf

    @property
    def deadline(self) -> float:
        return min(self._grace_due, self._end_due, super().deadline)

    def time_passed(self, now: float) -> Orders:
        orders: Orders = []
        if now >= self._grace_due:
            self._grace_due, self._grace_is_over = math.inf, True
            for index in self._stragglers():
                self._members[index].late = True
            orders = self._changed(now)
        self._end_due = math.inf
        return [] if self._end_if_finished(now) else orders + super().time_passed(now)

    def _entered(self, index: int, now: float) -> None:
        placement = self._placement
        pooled = placement.scheme.pooled
        self._queues[index] = list(placement.own(index) if pooled else placement.holdings(index))
        if not pooled and "verify" not in self._members[index].abilities:
            self._prefixes[index] = 0, np.zeros(1)

    def _left(self, index: int) -> None:
        self._prefixes.pop(index, None)
        for number in self._queues.pop(index):
            if task := self._open.get(number):
                task.flagged = [other for other in task.flagged if other != index]
                for slots in (task.holders, task.awaited, task.measuring):
                    slots.discard(index)

    def _has_tasks(self, index: int, slot: Slot) -> bool:
        ahead = self._queues[index][slot.flags :]
        return any(number in self._unfinished and number in slot.loaded for number in ahead)

    def _can_do_with(self, working: Mapping[int, Collection[int]]) -> bool:
        return self._stragglers() <= working.keys()

    def _changed(self, now: float) -> Orders:
        orders: Orders = []
        for index, slot in self._present.items():
            orders += self._extend_queue(index, slot)
            for number in slot.loaded:
                if task := self._open.get(number):
                    task.holders.add(index)
        for number in list(self._unfinished):
            orders += self._advance(number, now)
        if not self._unfinished:
            self._end_due = now  # a round ends only on a result or on its timer
        return orders

    def _extend_queue(self, index: int, slot: Slot) -> Orders:
        if index in self._prefixes and not slot.asked:
            # An earlier release sends no single task of a ring, but the difference of two totals is one.
            for tasks in range(1, len(self._queues[index]) + 1):
                slot.asked[Terminate(self.number, tasks, plain=True)] = None
            return [(index, request) for request in slot.asked]
        if not isinstance(self._placement, PoolPlacement):
            return []
        pool, queue = self._placement.scheme, self._queues[index]

        def rank(group: int) -> int:
            """First copies come first, so that every group is done twice before any is done three times."""
            return [*pool.copies_of(group), index].index(index)

        copies = sorted(self._unfinished.intersection(slot.loaded).difference(queue), key=rank)
        queue += copies
        return [(index, Requeue(self.number, tuple(copies)))] if copies else []

    def _flagged(self, index: int, slot: Slot, now: float) -> Orders:
        queue = self._queues[index]
        if slot.flags >= len(queue):
            return []
        number, slot.flags = queue[slot.flags], slot.flags + 1
        if len(slot.progress_s) < slot.flags:  # a successor repeats its predecessor's tasks
            slot.progress_s.append(now - self.started_at)
            slot.own = min(slot.flags, len(self._placement.own(index)))
        if number not in self._unfinished:
            return []
        self._open[number].flagged.append(index)
        self._open[number].holders.add(index)
        if index in self._prefixes:
            self._open[number].awaited.add(index)
            slot.asked[Terminate(self.number, slot.flags, plain=True)] = now
        if number in self._undone:
            self._undone.remove(number)
            self.progress_at = now
            if not self._undone:
                self._grace_s = 2 * (now - self.started_at)
        self._renew_grace(now)
        return self._advance(number, now)

    def _answered(self, index: int, request: Terminate, vector: Floats | None, now: float) -> Orders:
        member, queue = self._members[index], self._queues[index]
        number = request.groups[0] if request.groups else queue[request.tasks - 1]
        if index in self._prefixes:
            tasks, before = self._prefixes[index]
            if request.tasks != tasks + 1:
                return []
            self._prefixes[index] = request.tasks, vector
            vector = None if vector is None or before is None else vector - before
        member.late, orders = False, []
        if number in self._unfinished:
            task = self._open[number]
            task.awaited.discard(index)
            if request.perturbed and (claim := task.claims.get(member.identity)):
                task.measuring.discard(index)
                task.bounds[member.identity] = rounding_bound(claim.vector, [vector])
                self._compare(number, task)
            elif len(task.claims) < 2 and member.identity not in task.claims and not request.perturbed:
                task.claims[member.identity] = Claim(member, index, vector)
                self.slots[index].used = sorted({*self.slots[index].used, queue.index(number)})
                self._compare(number, task)
            self._renew_grace(now)
            orders = self._advance(number, now) if number in self._open else []
        return [] if self._end_if_finished(now) else orders

    def _compare(self, number: int, task: _Task) -> None:
        if len(task.claims) < 2:
            return
        one, other = task.claims.values()
        bound: Floats | float = share_of_norm(self._agreement, one.vector, other.vector)
        bounds = [found for found in task.bounds.values() if found is not None]
        if len(bounds) == 2:  # the lesser, since a liar would widen its own
            bound = np.minimum(*bounds)
        if not agree(one.vector, other.vector, bound):
            return
        self._unfinished.remove(number)
        if not (one.can_verify or other.can_verify):
            del task.claims[other.member.identity]
            return
        del self._open[number]
        if self._sum is None or one.vector is None:
            self._sum = None
        else:
            self._sum += one.vector

    def _advance(self, number: int, now: float) -> Orders:
        """Ask for what this task still needs, or find that nothing more can be had."""
        if number not in self._unfinished:
            return []
        task = self._open[number]
        if len(task.claims) == 2:
            return self._measure(number, task)
        others = {index for index in task.holders if self._members[index].identity not in task.claims}
        if task.claims and (self._grace_is_over or not others):
            self._unfinished.remove(number)
            return []
        flagged = [index for index in task.flagged if index in others]
        # A lone sum is not fetched before it has to be, since it must be kept until there is a second.
        if len(task.claims) + len(flagged) < min(2, len(others)) and not self._grace_is_over:
            return []
        orders: Orders = []
        for index in flagged:
            counted_on = sum(not self.slots[other].suspect for other in task.awaited)
            if index not in task.awaited and len(task.claims) + counted_on < 2:
                slot, request = self.slots[index], self._request(index, number)
                slot.asked[request] = slot.quiet_since = now
                task.awaited.add(index)
                orders.append((index, request))
                self._await_results(now)
        return orders

    def _measure(self, number: int, task: _Task) -> Orders:
        waiting = [claim for identity, claim in task.claims.items() if identity not in task.bounds]
        can_measure = all(
            claim.can_verify and self._members.get(claim.slot) is claim.member and claim.slot in task.flagged
            for claim in waiting
        )
        if self._agreement or self._grace_is_over or not (waiting and can_measure):
            self._unfinished.remove(number)
            return []
        orders: Orders = []
        for index in (claim.slot for claim in waiting if claim.slot not in task.measuring):
            request = replace(self._request(index, number), perturbed=True)
            self.slots[index].asked[request] = None
            task.measuring.add(index)
            orders.append((index, request))
        return orders

    def _request(self, index: int, number: int) -> Terminate:
        tasks = 1 if self._placement.scheme.pooled else self._queues[index].index(number) + 1
        return Terminate(self.number, tasks, groups=(number,))

    def _give_up_on_results(self) -> list[int]:
        return list(set[int]().union(*(self._open[number].awaited for number in self._unfinished)))

    def _stragglers(self) -> set[int]:
        """The slots that could help an unfinished task along, and have not."""
        slots: set[int] = set()
        for task in map(self._open.__getitem__, self._unfinished):
            slots |= task.awaited | task.measuring | task.holders.difference(task.flagged)
        return slots

    def _renew_grace(self, now: float) -> None:
        if not (self._undone or self._grace_is_over):
            late = {index for index in self._present if self._members[index].late}
            only_late = bool(late) and self._stragglers() <= late
            self._grace_due = now + max(self._grace_s, _LATE_GRACE_S if only_late else GRACE_S)

    def _end_if_finished(self, now: float) -> bool:
        if self._unfinished:
            return False
        self._finish(self._sum, now)
        assert self.outcome
        chunks = self._placement.tasks(self._open)
        left = [OpenTask(chunks[number], tuple(task.claims.values())) for number, task in self._open.items()]
        self.outcome = replace(self.outcome, open_tasks=left)
        return True
