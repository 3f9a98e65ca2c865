"""A round of a ring scheme.

Flags are counted until the scheme has a plan, and `Terminate` goes out, to its responders first. The paper
ends there; real workers also die or freeze between their flag and their result. A plan is dropped when one
of its responders is lost or overdue, and the round plans again without that worker, first setting the others
back to work if their flags do not yet suffice. Every result that arrives is kept, whichever plan asked
for it, and the first sufficient set is decoded.
"""

import math
from collections.abc import Mapping

from nestcore.batch import Floats
from nestcore.messages import Assign, Terminate
from nestcore.schemes.cover import Cover
from nestcore.schemes.ring import Combination, IllConditionedError, Selection
from nestcore.schemes.sums import weighted_sum

from .placement import RingPlacement
from .round import OpenRound, Orders, Slot
from .timeouts import Timeouts

HEAD_START_S = 0.01
"""How long after a plan's responders the other slots get their Terminate. Most rounds end sooner, and then
the next Assign stops those slots without their messages having delayed the results."""


class RingRound(OpenRound):
    def __init__(self, placement: RingPlacement, assign: Assign, timeouts: Timeouts, now: float) -> None:
        super().__init__(placement, assign, timeouts, now)
        self._scheme = self._planner = placement.scheme
        self._plain = False
        self._results: dict[bool, dict[Combination, Floats | None]] = {False: {}, True: {}}
        self._plan: Selection | None = None
        self._counts: list[int] = []
        """The flags that a plan may count on. Gathering them anew for each flag is slow with many workers."""
        self._others_due = math.inf

    @property
    def deadline(self) -> float:
        return min(self._others_due, super().deadline)

    def time_passed(self, now: float) -> Orders:
        orders: Orders = []
        if self._plan and now >= self._others_due:
            self._others_due = math.inf
            others = [index for index in self._present if index not in self._plan.responders]
            orders = self._ask(dict.fromkeys(others, self._plan.others), now)
        return orders + super().time_passed(now)

    def _entered(self, index: int, now: float) -> None:
        if not self._scheme.signals:
            self.slots[index].asked[Terminate(self.number, self._scheme.depth)] = None

    def _left(self, index: int) -> None:
        if index in self._awaited():
            self._drop_plan()

    def _has_tasks(self, index: int, slot: Slot) -> bool:
        wanted = max((request.tasks for request in slot.asked), default=self._scheme.depth)
        return slot.flags < min(wanted, len(slot.loaded))

    def _flagged(self, index: int, slot: Slot, now: float) -> Orders:
        if slot.flags >= self._scheme.depth:
            return []
        slot.flags += 1
        if len(slot.progress_s) < slot.flags:  # a successor repeats its predecessor's tasks
            slot.progress_s.append(now - self.started_at)
            slot.own, self.progress_at = 1, now
        for request in slot.asked:
            if request.tasks == slot.flags:
                slot.asked[request] = now
        if not slot.suspect:
            self._counts[index] = slot.flags
        return [] if self._plan else self._advance(now)

    def _answered(self, index: int, request: Terminate, vector: Floats | None, now: float) -> Orders:
        slot, held = self.slots[index], self._results[request.plain]
        slot.flags = max(slot.flags, request.tasks)
        held.setdefault((index, request.tasks), vector)
        try:
            weights = (self._planner if request.plain else self._scheme).decode(held)
        except IllConditionedError:
            # Wherever a component code can decode, plain sums can too, and they need no conditioning.
            # Further coded results are still tried as they come.
            if not self._plain:
                self._planner, self._plain = Cover(self._scheme.workers, self._scheme.tolerance), True
                self._drop_plan()
            weights = None
        if weights is None:
            self._counts[index] = slot.flags
            return self._advance(now)
        for responder, tasks in weights:
            self.slots[responder].used = list(range(tasks))
        vectors = [found for combination in weights if (found := held[combination]) is not None]
        self._finish(
            weighted_sum([*weights.values()], vectors) if len(vectors) == len(weights) else None, now
        )
        return []

    def _give_up_on_results(self) -> list[int]:
        late = self._awaited()
        self._drop_plan()
        return late

    def _awaited(self) -> list[int]:
        """The responders of the current plan whose results are still out."""
        combinations = self._plan.responders.items() if self._plan else ()
        return [index for index, tasks in combinations if (index, tasks) not in self._results[self._plain]]

    def _drop_plan(self) -> None:
        self._plan, self._results_due, self._others_due = None, math.inf, math.inf

    def _changed(self, now: float) -> Orders:
        self._counts = [0 if slot.suspect else slot.flags for slot in self.slots]
        return self._advance(now)

    def _advance(self, now: float) -> Orders:
        if self._plan or not self._planner.signals:
            return []
        if plan := self._planner.plan(self._counts):
            self._plan, self._others_due = plan, now + HEAD_START_S
            self._await_results(now)
            return self._ask(plan.responders, now)
        if self._decided_at is not None:  # the dropped plan stopped workers that are needed after all
            return self._ask(dict.fromkeys(self._present, self._scheme.depth), now)
        return []

    def _ask(self, counts: Mapping[int, int], now: float) -> Orders:
        orders: Orders = []
        requests = {tasks: Terminate(self.number, tasks, self._plain) for tasks in set(counts.values())}
        for index, tasks in counts.items():
            slot, request = self.slots[index], requests[tasks]
            if slot.suspect or request in slot.asked:
                continue
            if tasks or not (slot.asked or slot.flags == self._scheme.depth):  # a bare stop only if it runs
                slot.asked[request], slot.quiet_since = now if 0 < tasks <= slot.flags else None, now
                orders.append((index, request))
        return orders
