"""One round, as a state machine: what happened and the time go in, orders for slots come out.

This is what every scheme shares: who takes part, who has been silent and who has stalled. When too many slots
stay silent for the round to end, it is issued to them again. `RingRound`, `PoolRound` and `VerifyingRound`
add whom to ask for what, and how the results make the sum.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import GRADIENT, Assign, Chunk, Query, Result, RoundOrder, Terminate

from .membership import Member
from .placement import Placement
from .timeouts import Timeouts

Orders: TypeAlias = list[tuple[int, RoundOrder]]

_STALL_CHECK_S = 1.0
_ALL_QUIET_S = 30.0
"""While none of several workers has finished a task, the round may simply be dearer than those before."""


@dataclass(frozen=True, slots=True, eq=False)
class Claim:
    """What one worker says that one task's sum is."""

    member: Member
    slot: int
    vector: Floats | None
    """None for an overflow."""

    @property
    def can_verify(self) -> bool:
        """An earlier release may compute a query in another way, so its word alone proves nothing."""
        return "verify" in self.member.abilities


@dataclass(frozen=True, slots=True, eq=False)
class OpenTask:
    """A task of a verifying round that has one claim only, or two that differ."""

    chunks: tuple[Chunk, ...]
    claims: tuple[Claim, ...]


@dataclass(frozen=True, slots=True, eq=False)
class DecodedRound:
    """A decoded round. Times are in seconds from its first Assign.

    The lists with an entry per slot are longer than the job has workers when spares help a pool.
    """

    round: int
    vector: Floats
    """All inf if the sum is not finite."""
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
    open_tasks: list[OpenTask] = field(default_factory=list)
    """What a verifying round leaves out of `vector`, for the referee to add."""

    @property
    def kind(self) -> str:
        """Of the query, as the round log has it. A verifying round takes longer, so it is a kind apart."""
        return f"verified {self.query.kind}" if self.query.verified else self.query.kind


@dataclass(slots=True)
class Slot:
    """All that a round knows of one slot."""

    attempts: int = 0
    progress_s: list[float] = field(default_factory=list)
    used: list[int] = field(default_factory=list)
    own: int = 0
    was_absent: bool = False
    was_overdue: bool = False

    # The rest is about the worker that is in it now.
    loaded: Collection[int] = ()
    first_attempt: int = 0
    seated_at: float = 0.0
    issued_at: float = 0.0
    quiet_since: float = 0.0
    """When it last reported, or else was given work."""
    flags: int = 0
    asked: dict[Terminate, float | None] = field(default_factory=dict)
    """Each request, with its time while the answer is out and could have come at once."""
    suspect: bool = False
    """Its result is overdue, so plans are made without it."""
    heard: bool = False
    """It spoke since silence was last judged."""


class OpenRound(ABC):
    def __init__(self, placement: Placement, assign: Assign, timeouts: Timeouts, now: float) -> None:
        assert assign.theta is not None
        self.number, self.answer_size = assign.round, assign.query.answer_size(assign.theta)
        self.started_at = self.progress_at = now
        """The second is when a task was last finished that had not been before."""
        self.outcome: DecodedRound | None = None
        self.stalled: list[int] = []
        """The slots that owe work, and have been quiet far longer than their peers and earlier rounds."""
        self.slots = [Slot(was_absent=True) for _ in range(placement.scheme.workers)]
        self._present: dict[int, Slot] = {}
        self._placement, self._assign, self._theta, self._timeouts = placement, assign, assign.theta, timeouts
        self._decided_at: float | None = None
        self._retries = 0
        self._silence_s = timeouts.for_silence.seconds()
        self._silence_due, self._results_due, self._stall_due = (
            now + self._silence_s,
            math.inf,
            now + _STALL_CHECK_S,
        )
        self._slowest_flag_s = self._slowest_result_s = self._longest_task_s = 0.0

    @property
    def deadline(self) -> float:
        """When `time_passed` must be called at the latest."""
        return min(self._results_due, self._silence_due, self._stall_due)

    def started(self, loaded: Mapping[int, Collection[int]]) -> Orders:
        """`loaded` has the tasks of each working slot, in collections that the caller keeps up to date."""
        for index, tasks in loaded.items():
            self._seat(index, tasks, self.started_at).was_absent = False
        # One object for all, so that it is serialised once.
        return [*((index, self._assign) for index in loaded), *self._changed(self.started_at)]

    def worker_seated(self, index: int, loaded: Collection[int], now: float) -> Orders:
        # A new attempt means new draws, or a worker would meet the same injected crash on every restart.
        attempt = self._seat(index, loaded, now).first_attempt
        return [(index, replace(self._assign, attempt=attempt)), *self._changed(now)]

    def worker_lost(self, index: int, now: float) -> Orders:
        slot = self._present.pop(index)
        slot.was_absent, slot.flags, slot.suspect = index < self._placement.scheme.workers, 0, False
        self._spoke(index, slot, now)
        self._left(index)
        return self._changed(now)

    def tasks_loaded(self, index: int, now: float) -> Orders:
        self._present[index].quiet_since = now  # it may have been waiting for them
        return self._changed(now)

    def task_finished(self, index: int, now: float) -> Orders:
        slot = self._present[index]
        if not slot.flags:
            self._slowest_flag_s = max(self._slowest_flag_s, now - slot.issued_at)
        if now - slot.quiet_since > self._longest_task_s:
            self._longest_task_s = now - slot.quiet_since
        self._spoke(index, slot, now)
        return self._flagged(index, slot, now)

    def result_arrived(self, index: int, result: Result, now: float) -> Orders:
        slot, request = (
            self._present[index],
            Terminate(self.number, result.tasks, result.plain, result.groups, result.perturbed),
        )
        if not result.tasks or request not in slot.asked:
            return []
        if (asked_at := slot.asked[request]) is not None:
            self._slowest_result_s = max(self._slowest_result_s, now - asked_at)
            slot.asked[request] = None
        if result.attempt == slot.first_attempt and slot.progress_s:  # any retry was needless: it was slow
            first_flag_s = self.started_at + slot.progress_s[0] - slot.seated_at
            self._slowest_flag_s = max(self._slowest_flag_s, first_flag_s)
        slot.suspect = False
        self._spoke(index, slot, now)
        return self._answered(index, request, result.vector, now)

    def has_worked(self, index: int, now: float) -> bool:
        """Whether the slot has just finished a task or answered, rather than only skipped a task."""
        slot = self.slots[index]
        return bool(slot.asked) or slot.progress_s[-1:] == [now - self.started_at]

    def time_passed(self, now: float) -> Orders:
        orders: Orders = []
        if now >= self._results_due:
            self._results_due = math.inf
            for index in self._give_up_on_results():
                self.slots[index].suspect = self.slots[index].was_overdue = True
            orders += self._changed(now)
        if now >= self._silence_due:
            orders += self._issue_again(now)
        if now >= self._stall_due:
            self._stall_due, quiet_since = now + _STALL_CHECK_S, now - self._stall_s()
            self.stalled = [
                index
                for index, slot in sorted(self._present.items())
                if slot.quiet_since <= quiet_since and self._owes(index, slot)
            ]
        return orders

    @abstractmethod
    def _entered(self, index: int, now: float) -> None: ...

    @abstractmethod
    def _left(self, index: int) -> None: ...

    @abstractmethod
    def _changed(self, now: float) -> Orders:
        """Plan anew, since there are other workers or other tasks to plan with."""

    @abstractmethod
    def _flagged(self, index: int, slot: Slot, now: float) -> Orders: ...

    @abstractmethod
    def _answered(self, index: int, request: Terminate, vector: Floats | None, now: float) -> Orders: ...

    @abstractmethod
    def _give_up_on_results(self) -> list[int]:
        """Stop counting on the results that are out, and return their slots."""

    @abstractmethod
    def _has_tasks(self, index: int, slot: Slot) -> bool:
        """Whether it should be computing now."""

    def _can_do_with(self, working: Mapping[int, Collection[int]]) -> bool:
        """Whether it is needless to issue the round again to the other slots."""
        return self._placement.can_finish(working)

    def _owes(self, index: int, slot: Slot) -> bool:
        return self._has_tasks(index, slot) or any(at is not None for at in slot.asked.values())

    def _seat(self, index: int, loaded: Collection[int], now: float) -> Slot:
        while len(self.slots) <= index:
            self.slots.append(Slot())
        slot = self._present[index] = self.slots[index]
        slot.loaded, slot.asked, slot.heard = loaded, {}, False
        slot.seated_at = slot.issued_at = slot.quiet_since = now
        slot.first_attempt, slot.attempts = slot.attempts, slot.attempts + 1
        self._entered(index, now)
        return slot

    def _spoke(self, index: int, slot: Slot, now: float) -> None:
        slot.heard, slot.quiet_since = True, now
        if index in self.stalled:
            self.stalled.remove(index)

    def _await_results(self, now: float) -> None:
        self._results_due = now + self._timeouts.for_results.seconds()
        if self._decided_at is None:
            self._decided_at = now

    def _stall_s(self) -> float:
        timeouts = self._timeouts.for_stall
        limits_s = [timeouts.seconds()]
        if self._longest_task_s:
            limits_s.append(timeouts.after(self._longest_task_s * self._placement.unevenness))
        limit_s = max((seconds for seconds in limits_s if seconds < math.inf), default=math.inf)
        return limit_s if self._longest_task_s or len(self._present) == 1 else max(limit_s, _ALL_QUIET_S)

    def _issue_again(self, now: float) -> Orders:
        present = self._present
        silent = [index for index, slot in present.items() if not slot.flags and self._has_tasks(index, slot)]
        working = {
            index: slot.loaded
            for index, slot in present.items()
            if not slot.suspect and (slot.heard or not self._has_tasks(index, slot))
        }
        orders: Orders = []
        loaded = {index: slot.loaded for index, slot in present.items()}
        if silent and self._can_do_with(loaded) and not self._can_do_with(working):
            # A worker that is only slow takes no notice of this, so no work in progress is lost.
            for index in silent:
                slot = present[index]
                orders.append((index, Assign(self.number, None, slot.attempts)))
                slot.attempts, slot.issued_at = slot.attempts + 1, now
            self._retries += 1
            self._silence_s = self._timeouts.for_silence.longer_than(self._silence_s)
        for slot in present.values():
            slot.heard = False
        self._silence_due = now + self._silence_s
        return orders

    def _finish(self, vector: Floats | None, now: float) -> None:
        self._timeouts.for_silence.observe(self._slowest_flag_s)
        self._timeouts.for_results.observe(self._slowest_result_s)
        self._timeouts.for_stall.observe(max(self._longest_task_s, self._slowest_result_s))
        slots, groups = self.slots, self._placement.tasks_per_shard
        self.outcome = DecodedRound(
            round=self.number,
            vector=np.full(self.answer_size, math.inf) if vector is None else vector,
            latency_s=now - self.started_at,
            decided_s=(now if self._decided_at is None else self._decided_at) - self.started_at,
            layer=(max(len(slot.used) for slot in slots) - 1) // groups,
            responders=[index for index, slot in enumerate(slots) if slot.used],
            retries=self._retries,
            progress_s=[slot.progress_s for slot in slots],
            absent=[index for index, slot in enumerate(slots) if slot.was_absent],
            overdue=[index for index, slot in enumerate(slots) if slot.was_overdue],
            query=self._assign.query,
            theta=self._theta,
            used=[slot.used for slot in slots],
            groups=groups,
            own=[slot.own for slot in slots],
        )
