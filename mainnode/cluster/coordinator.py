"""The main node's whole logic, with no network and no clock: membership and rounds, put together.

Each method takes an event and the time, and returns instructions. `deadline` says when to call
`time_passed`. The gRPC server and the simulator in the tests drive this same class.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from nestcore import messages as m
from nestcore.batch import Floats
from nestcore.limits import MAX_RESULT_VALUE, within
from nestcore.schemes import Scheme

from .membership import RETURN_GRACE_S, Member, Membership
from .patience import Patience
from .round import Orders, Outcome, Round

START_GRACE_S = 3.0
"""How long the first round waits for the remaining workers, once enough are ready."""


@dataclass(frozen=True)
class Job:
    scheme: Scheme
    chunks: tuple[m.Chunk, ...]
    problem: m.Problem
    wait_timeout_s: float
    requires: frozenset[str] = frozenset()
    """Abilities without which a worker is refused."""
    largest_answer: int = 0
    """How many numbers the largest answer will have, if more than the gradient."""


@dataclass(slots=True)
class Send:
    member: Member
    order: m.Order


@dataclass(slots=True)
class Expel:
    """End this member's stream. It has already been forgotten."""

    member: Member
    reason: str
    at_fault: bool
    """If not, the worker should dial again."""


@dataclass(slots=True)
class Deliver:
    outcome: Outcome


@dataclass(slots=True)
class GiveUp:
    reason: str


@dataclass(slots=True)
class Announce:
    kind: Literal["ready", "lost", "waiting", "spare", "retry"]
    slot: int | None
    text: str
    worker: str | None = None


Instruction: TypeAlias = Send | Expel | Deliver | GiveUp | Announce


class Coordinator:
    def __init__(self) -> None:
        self.membership = Membership()
        self.job: Job | None = None
        self._out: list[Instruction] = []
        self._reset()

    def _reset(self) -> None:
        self._patience = Patience()
        self._request: tuple[int, Floats, m.Query] | None = None
        """A round that is wanted and has not started."""
        self._round: Round | None = None
        self._has_started = False
        self._enough = False
        self._short_since: float | None = None
        self._start_at = self._give_up_at = math.inf
        self._needed: list[int] = []

    @property
    def deadline(self) -> float:
        round_due = self._round.deadline if self._round else math.inf
        return min(round_due, self._start_at, self._give_up_at, self.membership.deadline)

    def job_changed(self, job: Job | None, now: float) -> list[Instruction]:
        self._reset()
        self.job = job
        slots = range(job.scheme.workers if job else 0)
        self.membership.open_slots(
            [frozenset(c.key for task in self._tasks_of(slot) for c in task) for slot in slots]
        )
        self._reseat(now)
        for member in self.membership.members.values():
            self._stand_by_if_spare(member)
        return self._flush()

    def round_requested(self, number: int, theta: Floats, query: m.Query, now: float) -> list[Instruction]:
        self._request = number, theta, query
        self._review(now)
        return self._flush()

    def worker_joined(self, join: m.Join, now: float) -> tuple[Member, list[Instruction]]:
        if stale := self.membership.members.get(join.identity):
            self._expel(stale, "it connected again", now, at_fault=False)
        eligible_at = now + RETURN_GRACE_S if join.returning else now
        member = Member(join.identity, join.name, join.held_digests, eligible_at, join.abilities)
        self.membership.members[member.identity] = member
        self._out.append(Send(member, m.Welcome()))
        self._reseat(now)
        self._stand_by_if_spare(member)
        return member, self._flush()

    def worker_left(self, member: Member, reason: str, now: float) -> list[Instruction]:
        if self._is_current(member):
            self._forget(member, reason, now)
            self._reseat(now)
        return self._flush()

    def reports_arrived(self, member: Member, reports: Iterable[m.Report], now: float) -> list[Instruction]:
        for report in reports:
            if not self._is_current(member):
                break
            if isinstance(report, m.Ready):
                self._became_ready(member, report.lease, now)
            elif isinstance(report, m.Join) or not member.ready or member.slot is None:
                continue  # left over from an earlier lease
            elif self._round is None or report.round != self._round.number:
                continue  # too late
            elif isinstance(report, m.Progress):
                self._dispatch(self._round.task_finished(member.slot, now))
            elif defect := self._defect_of(report, self._round.answer_size):
                self._expel(member, f"it sent {defect}", now)
                self._reseat(now)
            else:
                self._dispatch(self._round.result_arrived(member.slot, report, now))
                if self._round.outcome:
                    self._out.append(Deliver(self._round.outcome))
                    self._round, self._give_up_at = None, math.inf
        return self._flush()

    def time_passed(self, now: float) -> list[Instruction]:
        if now >= self.membership.deadline:
            self._reseat(now)
        if self._round:
            orders = self._round.time_passed(now)
            self._dispatch(orders)
            if silent := [slot for slot, order in orders if isinstance(order, m.Assign)]:
                text = f"round {self._round.number} is issued again to silent {name_slots(silent)}"
                self._out.append(Announce("retry", None, text))
        self._review(now)
        if self.job and now >= self._give_up_at:
            self._request = self._round = None
            self._give_up_at = math.inf
            self._out.append(GiveUp(f"gave up after {self.job.wait_timeout_s:g} s of {self._shortage()}"))
        return self._flush()

    def _flush(self) -> list[Instruction]:
        out, self._out = self._out, []
        return out

    def _is_current(self, member: Member) -> bool:
        return self.membership.members.get(member.identity) is member

    def _tasks_of(self, slot: int) -> tuple[tuple[m.Chunk, ...], ...]:
        assert self.job
        chunks, shards = self.job.chunks, self.job.scheme.workers
        return tuple(
            chunks[index * len(chunks) // shards : (index + 1) * len(chunks) // shards]
            for index in self.job.scheme.shards_of(slot)
        )

    def _dispatch(self, orders: Orders) -> None:
        self._out += [Send(self.membership.ready[slot], order) for slot, order in orders]

    def _defect_of(self, result: m.Result, expected: int) -> str | None:
        if result.vector.shape != (expected,):
            return f"a result of shape {result.vector.shape} where {expected} numbers were due"
        if not within(result.vector, MAX_RESULT_VALUE):
            return "a result that is not finite"
        return None

    def _stand_by_if_spare(self, member: Member) -> None:
        if member.slot is None and self.job:
            self._out.append(Send(member, m.Standby()))
            self._out.append(Announce("spare", None, f"{member.name} waits as a spare"))

    def _became_ready(self, member: Member, lease: int, now: float) -> None:
        if self.membership.mark_ready(member, lease) and member.slot is not None:
            self._out.append(Announce("ready", member.slot, f"slot {member.slot} is ready on {member.name}"))
            if self._round:
                self._dispatch(self._round.worker_seated(member.slot, now))
            self._recount(now)

    def _expel(self, member: Member, reason: str, now: float, at_fault: bool = True) -> None:
        self._out.append(Expel(member, reason, at_fault))
        self._forget(member, reason, now)

    def _forget(self, member: Member, reason: str, now: float) -> None:
        slot, was_ready = member.slot, member.ready
        self.membership.remove(member)
        if slot is not None:
            self._out.append(Announce("lost", slot, f"slot {slot} lost {member.name}: {reason}"))
            if was_ready and self._round:
                self._dispatch(self._round.worker_lost(slot, now))

    def _reseat(self, now: float) -> None:
        if (job := self.job) is None:
            return
        for member in self.membership.seat_spares(now):
            order: m.Order = m.Standby()
            if (slot := member.slot) is not None:
                scheme, tasks = job.scheme, self._tasks_of(slot)
                rows = scheme.coefficients(slot)
                order = m.Grant(member.lease, slot, tasks, rows, scheme.signals, job.problem, scheme.seed)
            self._out.append(Send(member, order))
        self._recount(now)

    def _recount(self, now: float) -> None:
        assert self.job
        self._enough = self.job.scheme.can_finish(self.membership.ready)
        self._review(now)

    def _review(self, now: float) -> None:
        """Start the wanted round if it can start, and keep track of waiting for workers."""
        if self.job is None or not (self._request or self._round):
            return
        if not self._enough:
            self._wait(self.job, now)
            return
        self._short_since, self._give_up_at, self._needed = None, math.inf, []
        if self._request is None:
            return
        if not self._has_started and len(self.membership.ready) < self.job.scheme.workers:
            self._start_at = min(self._start_at, now + START_GRACE_S)
            if now < self._start_at:
                return
        self._round = Round(self.job.scheme, *self._request, self._patience, now)
        self._request, self._has_started, self._start_at = None, True, math.inf
        self._dispatch(self._round.started(self.membership.ready))

    def _wait(self, job: Job, now: float) -> None:
        if self._short_since is None:
            self._short_since = now
        self._start_at = math.inf
        taken = {slot for slot, holder in enumerate(self.membership.holders) if holder}
        if job.scheme.can_finish(taken):  # enough are loading, however long that takes
            self._give_up_at = math.inf
            return
        self._give_up_at = self._short_since + job.wait_timeout_s
        needed = [slot for slot in range(job.scheme.workers) if slot not in taken]
        if needed != self._needed:
            self._needed = needed
            self._out.append(Announce("waiting", None, self._shortage()))

    def _shortage(self) -> str:
        assert self.job
        scheme, needed = self.job.scheme, self._needed
        # Vacant slots are filled from the lowest, so this is how many newcomers it takes.
        taken = set(range(scheme.workers)).difference(needed)
        more = next(k for k in range(1, len(needed) + 1) if scheme.can_finish(taken.union(needed[:k])))
        return f"waiting for {more} more worker{'s' * (more > 1)}: vacant {name_slots(needed)}"


def name_slots(slots: list[int]) -> str:
    """Sorted slots in words, with runs shortened: "slots 0-3, 6"."""
    runs: list[list[int]] = []
    for slot in sorted(slots):
        if runs and runs[-1][-1] == slot - 1:
            runs[-1].append(slot)
        else:
            runs.append([slot])
    names = [f"{run[0]}-{run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs]
    return f"slot{'s' * (len(slots) > 1)} {', '.join(names)}"
