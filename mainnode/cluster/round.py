"""One round, as a state machine: what happened and the time go in, orders for slots come out.

Flags are counted until the scheme has a plan, and `Terminate` goes out, to its responders first. The paper
ends there; real workers also die or freeze between their flag and their result. A plan is dropped when one
of its responders is lost or overdue, and the round plans again without that worker, first setting the others
back to work if their flags do not yet suffice. Every result that arrives is kept, whichever plan asked
for it, and the first sufficient set is decoded.

Separately, when too many slots stay silent for the round to end, it is issued to them again.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import GRADIENT, Assign, Query, Result, Terminate
from nestcore.schemes.cover import Cover
from nestcore.schemes.ring import IllConditionedError, Piece, Plan
from nestcore.schemes.ring import RingScheme as Scheme

from .patience import Patience

Orders: TypeAlias = list[tuple[int, Assign | Terminate]]

HEAD_START_S = 0.01
"""How long after a plan's responders the other slots get their Terminate. Most rounds end sooner, and then
the next Assign stops those slots without their messages having delayed the results."""


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """A decoded round. Times are in seconds from its first Assign."""

    round: int
    vector: Floats
    latency_s: float
    decided_s: float
    layer: int
    responders: list[int]
    retries: int
    progress_s: list[list[float]]
    absent: list[int]
    overdue: list[int]
    query: Query = GRADIENT
    theta: Floats = field(default_factory=lambda: np.zeros(0))
    used: list[list[int]] = field(default_factory=list)
    """For each slot, the positions in its `progress_s` of the tasks that went into the sum."""
    groups: int = 1
    """Flags per shard's worth of work."""
    own: list[int] = field(default_factory=list)
    """For each slot, how many of its first flags were for its own rows."""


class Round:
    def __init__(
        self, scheme: Scheme, number: int, theta: Floats, query: Query, patience: Patience, now: float
    ) -> None:
        self.number = number
        self.query, self.answer_size = query, query.answer_size(theta)
        self.outcome: Outcome | None = None
        self._scheme, self._theta, self._patience, self._started = scheme, theta, patience, now
        slots = range(scheme.workers)
        self._attempts = [0 for _ in slots]
        self._done = [0 for _ in slots]
        self._progress_s: list[list[float]] = [[] for _ in slots]
        self._issued_at: dict[int, float] = {}
        """The slots that are present, with the time of their latest Assign."""
        self._seated: dict[int, tuple[int, float]] = {}
        """The attempt with which each slot's worker entered the round, and when."""
        self._asked: dict[int, dict[tuple[int, bool], float | None]] = {}
        """Per slot, each (tasks, plain) requested, with the time if an answer was due at once."""
        self._results: dict[bool, dict[Piece, Floats]] = {False: {}, True: {}}
        self._planner, self._plain = scheme, False
        self._plan: Plan | None = None
        self._decided_at: float | None = None
        self._suspects: set[int] = set()
        self._heard: set[int] = set()
        """Slots that spoke since silence was last judged."""
        self._absent: set[int] = set()
        self._overdue: set[int] = set()
        self._retries = 0
        self._silence_s = patience.for_silence.seconds()
        self._silence_due = now + self._silence_s
        self._results_due = self._others_due = math.inf
        self._slowest_flag_s = self._slowest_result_s = 0.0

    @property
    def deadline(self) -> float:
        """When `time_passed` must be called at the latest."""
        return min(self._others_due, self._results_due, self._silence_due)

    def started(self, slots: Iterable[int]) -> Orders:
        first = Assign(self.number, self._theta, 0, self.query)  # one object, so that it is serialised once
        for slot in slots:
            self._seat(slot, self._started)
        self._absent = set(range(self._scheme.workers)) - self._issued_at.keys()
        return [(slot, first) for slot in self._issued_at]

    def worker_seated(self, slot: int, now: float) -> Orders:
        # A new attempt means new draws, or a worker would meet the same injected crash on every restart.
        assign = Assign(self.number, self._theta, self._attempts[slot], self.query)
        self._seat(slot, now)
        return [(slot, assign), *self._advance(now)]

    def worker_lost(self, slot: int, now: float) -> Orders:
        del self._issued_at[slot], self._asked[slot]
        self._done[slot] = 0
        self._suspects.discard(slot)
        self._absent.add(slot)
        if slot in self._awaited():
            self._drop_plan()
        return self._advance(now)

    def task_finished(self, slot: int, now: float) -> Orders:
        if self._done[slot] >= self._scheme.depth:
            return []
        if not self._done[slot]:
            self._slowest_flag_s = max(self._slowest_flag_s, now - self._issued_at[slot])
        self._done[slot] += 1
        self._heard.add(slot)
        if len(self._progress_s[slot]) < self._done[slot]:  # a successor repeats its predecessor's tasks
            self._progress_s[slot].append(now - self._started)
        return self._advance(now)

    def result_arrived(self, slot: int, result: Result, now: float) -> Orders:
        request, held = (result.tasks, result.plain), self._results[result.plain]
        if not result.tasks or request not in self._asked[slot]:
            return []
        if (asked_at := self._asked[slot][request]) is not None:
            self._slowest_result_s = max(self._slowest_result_s, now - asked_at)
            self._asked[slot][request] = None
        first_attempt, seated_s = self._seated[slot]
        if result.attempt == first_attempt and self._progress_s[slot]:  # any retry was needless: it was slow
            self._slowest_flag_s = max(self._slowest_flag_s, self._progress_s[slot][0] - seated_s)
        self._done[slot] = max(self._done[slot], result.tasks)
        self._suspects.discard(slot)
        self._heard.add(slot)
        held.setdefault((slot, result.tasks), result.vector)
        try:
            weights = (self._planner if result.plain else self._scheme).decode(held)
        except IllConditionedError:
            # Wherever a component code can decode, plain sums can too, and they need no conditioning.
            # Further coded results are still tried as they come.
            if not self._plain:
                self._planner, self._plain = Cover(self._scheme.workers, self._scheme.tolerance), True
                self._drop_plan()
            weights = None
        if weights is None:
            return self._advance(now)
        vector = np.zeros_like(result.vector)
        for piece, weight in weights.items():
            vector += weight * held[piece]
        self._finish(vector, list(weights), now)
        return []

    def time_passed(self, now: float) -> Orders:
        orders: Orders = []
        if self._plan and now >= self._others_due:
            self._others_due = math.inf
            others = [slot for slot in self._asked if slot not in self._plan.responders]
            orders += self._ask(dict.fromkeys(others, self._plan.others), now)
        if now >= self._results_due:
            late = self._awaited()
            self._suspects.update(late)
            self._overdue.update(late)
            self._drop_plan()
            orders += self._advance(now)
        if now >= self._silence_due:
            orders += self._issue_again(now)
        return orders

    def _seat(self, slot: int, now: float) -> None:
        self._issued_at[slot] = now
        self._seated[slot] = self._attempts[slot], now - self._started
        self._attempts[slot] += 1
        self._asked[slot] = {} if self._scheme.signals else {(self._scheme.depth, False): None}

    def _awaited(self) -> list[int]:
        """The responders of the current plan whose results are still out."""
        held = self._results[self._plain]
        return (
            [piece[0] for piece in self._plan.responders.items() if piece not in held] if self._plan else []
        )

    def _drop_plan(self) -> None:
        self._plan, self._results_due, self._others_due = None, math.inf, math.inf

    def _advance(self, now: float) -> Orders:
        if self._plan or not self._planner.signals:
            return []
        done = self._done
        if self._suspects:
            done = [0 if slot in self._suspects else count for slot, count in enumerate(done)]
        if plan := self._planner.plan(done):
            self._plan, self._results_due = plan, now + self._patience.for_results.seconds()
            self._others_due = now + HEAD_START_S
            if self._decided_at is None:
                self._decided_at = now
            return self._ask(plan.responders, now)
        if self._decided_at is not None:  # the dropped plan stopped workers that are needed after all
            return self._ask(dict.fromkeys(self._asked, self._scheme.depth), now)
        return []

    def _ask(self, counts: Mapping[int, int], now: float) -> Orders:
        orders: Orders = []
        for slot, tasks in counts.items():
            asked, done = self._asked[slot], self._done[slot]
            if slot in self._suspects or (tasks, self._plain) in asked:
                continue
            if tasks or not (asked or done == self._scheme.depth):  # a bare stop only for those still running
                asked[tasks, self._plain] = now if 0 < tasks <= done else None
                orders.append((slot, Terminate(self.number, tasks, self._plain)))
        return orders

    def _issue_again(self, now: float) -> Orders:
        depth, present = self._scheme.depth, self._issued_at
        working = {slot for slot in present if slot in self._heard or self._done[slot] == depth}
        silent = [slot for slot in present if not self._done[slot]]
        orders: Orders = []
        if (
            silent
            and self._scheme.can_finish(present)
            and not self._scheme.can_finish(working - self._suspects)
        ):
            # A worker that is only slow takes no notice of this, so no work in progress is lost.
            for slot in silent:
                orders.append((slot, Assign(self.number, None, self._attempts[slot])))
                self._attempts[slot] += 1
                present[slot] = now
            self._retries += 1
            self._silence_s = self._patience.for_silence.longer_than(self._silence_s)
        self._heard.clear()
        self._silence_due = now + self._silence_s
        return orders

    def _finish(self, vector: Floats, pieces: list[Piece], now: float) -> None:
        self._patience.for_silence.observe(self._slowest_flag_s)
        self._patience.for_results.observe(self._slowest_result_s)
        self._others_due = self._results_due = self._silence_due = math.inf
        self.outcome = Outcome(
            round=self.number,
            vector=vector,
            latency_s=now - self._started,
            decided_s=(now if self._decided_at is None else self._decided_at) - self._started,
            layer=max(tasks for _, tasks in pieces) - 1,
            responders=[slot for slot, _ in pieces],
            retries=self._retries,
            progress_s=self._progress_s,
            absent=sorted(self._absent),
            overdue=sorted(self._overdue),
            query=self.query,
            theta=self._theta,
            used=[list(range(dict(pieces).get(slot, 0))) for slot in range(self._scheme.workers)],
        )
