"""One job's rounds: when each starts, and how it ends when it cannot be decoded."""

import math
from collections import Counter, defaultdict

from nestcore import errors
from nestcore import messages as m
from nestcore.limits import MAX_COEFFICIENT, MAX_RESULT_VALUE, within
from nestcore.queries import needed_for

from .allocator import SlotAllocator
from .instructions import Announce, Deliver, Expel, Instruction, Send, ShortageError, name_slots
from .job_spec import JobSpec
from .membership import Member, Membership
from .placement import PoolPlacement
from .pool_round import PoolRound
from .ring_round import RingRound
from .round import DecodedRound, OpenRound, Orders
from .shortage import ShortageTimer
from .timeouts import Timeouts
from .verifying_round import GRACE_S, VerifyingRound

START_GRACE_S = 0.1
"""How long the first round waits for the remaining workers, once it could do without them."""

_ERRORS: dict[m.Cause, type[errors.NestgradError]] = {
    "query": errors.QueryError,
    "input": errors.InputError,
    "run": errors.RunError,
    "temporary": errors.TemporaryError,
}


class Scheduler:
    def __init__(self, job: JobSpec, membership: Membership, out: list[Instruction]) -> None:
        self.job, self._holders, self._out = job, membership.holders, out
        self._found_wrong, self._spares = membership.found_wrong, membership.spares
        self.round: OpenRound | None = None
        self._allocator = SlotAllocator(job, membership, out, self._stopped_working)
        self._shortage = ShortageTimer(job.wait_timeout_s, membership, self._allocator, out)
        self._timeouts: defaultdict[str, Timeouts] = defaultdict(Timeouts)
        self._wanted: m.Assign | None = None
        """The round that the caller waits for, whether or not it has started."""
        self._abilities_needed: set[str] = set()
        self._last_number, self._enough, self._start_at = -1, False, math.inf
        self._first_started_at = math.inf
        self._never_filled = set(range(job.scheme.workers))
        self._shard_load_s = 0.0
        """The longest that a worker took to load its own rows."""

    @property
    def deadline(self) -> float:
        round_due = self.round.deadline if self.round else math.inf
        return min(round_due, self._start_at, self._shortage.deadline, self._allocator.deadline)

    def request(self, assign: m.Assign, now: float) -> None:
        self.round, self._wanted = None, assign
        self._abilities_needed = _abilities_for(assign) | needed_for(self.job.problem, assign.query)
        self._shortage.reset()
        if assign.round <= self._last_number:  # only a new Grant keeps the earlier try's reports out
            self._last_number = -1
            self._allocator.grant_again()
            self.reallocate(now)
        else:
            self._review(now)

    def admit(self, member: Member, now: float) -> None:
        job = self.job
        needed = job.requires | {"pool"} if job.scheme.pooled else job.requires
        if job.problem.loss != "logistic" and "queries" not in member.abilities:
            needed |= {f"loss:{job.problem.loss}"}
        if missing := needed - member.abilities:
            reason = f"this job needs {', '.join(sorted(missing))}, which it lacks; upgrade its nestgrad"
            self._out.append(Announce("refused", None, f"refused {member.name}: {reason}", member.name))
            self.expel(member, reason, now)
        elif member.identity in self._found_wrong:
            self.expel(member, self._found_wrong[member.identity], now)
        else:
            self._allocator.joined(member)

    def forget(self, member: Member, reason: str, now: float) -> None:
        if self._wanted and self._shortage.is_hopeless_after_losing(member, reason, self.round, now):
            self._deliver(ShortageError(self._shortage.verdict))
        self._allocator.forget(member, reason, now)

    def reallocate(self, now: float) -> None:
        for member in self._allocator.review(now, in_round=self.round is not None):
            if self.round and member.working and member.slot is not None:
                self._dispatch(self.round.worker_seated(member.slot, member.loaded, now))
        self._enough = self._allocator.placement.can_finish(self._allocator.loaded())
        self._review(now)

    def report_arrived(self, member: Member, report: m.Report, now: float) -> None:
        round = self.round
        if isinstance(report, m.Progress | m.Result):
            if not (member.working and round and report.round == round.number) or member.slot is None:
                return  # too late, or left over from an earlier Grant
            if isinstance(report, m.Progress):
                self._dispatch(round.task_finished(member.slot, now))
            else:
                self._result_arrived(member, member.slot, round, report, now)
            if member.stalled and round.has_worked(member.slot, now):
                member.stalled = False
                self.reallocate(now)
        elif isinstance(report, m.Ready) and report.grant_id == member.grant_id > 0:
            self._tasks_loaded(member, report, now)
        elif isinstance(report, m.Failure) and report.grant_id == member.grant_id > 0:
            self._failed(member, report, now)

    def time_passed(self, now: float) -> None:
        if round := self.round:
            orders = round.time_passed(now)
            self._dispatch(orders)
            if silent := [slot for slot, order in orders if isinstance(order, m.Assign)]:
                text = f"round {round.number} is issued again to silent {name_slots(silent)}"
                self._out.append(Announce("retry", None, text))
            if self._has_ended(round, now):
                return
        if (round and self._name_stalled(round, now)) or now >= self._allocator.deadline:
            self.reallocate(now)
        elif not round or round.stalled or self._shortage.deadline < math.inf:
            self._review(now)
        if now >= self._shortage.deadline:
            self._deliver(ShortageError(self._shortage.verdict))

    def _dispatch(self, orders: Orders) -> None:
        for slot, order in orders:
            self._out.append(Send(self._holders[slot], order))

    def _deliver(self, outcome: DecodedRound | errors.NestgradError) -> None:
        self._out.append(Deliver(outcome))
        self.round, self._wanted, self._start_at = None, None, math.inf
        self._shortage.stop()

    def expel(self, member: Member, reason: str, now: float, at_fault: bool = True) -> None:
        self._out.append(Expel(member, reason, at_fault))
        self.forget(member, reason, now)

    def _stopped_working(self, slot: int, now: float) -> None:
        if self.round:
            self._dispatch(self.round.worker_lost(slot, now))

    def _result_arrived(
        self, member: Member, slot: int, round: OpenRound, result: m.Result, now: float
    ) -> None:
        if defect := _defect_of(result, round.answer_size):
            self.expel(member, f"it sent {defect}", now)
            self.reallocate(now)
            return
        self._dispatch(round.result_arrived(slot, result, now))
        self._has_ended(round, now)

    def _has_ended(self, round: OpenRound, now: float) -> bool:
        """Delivers the outcome, if there is one."""
        if round.outcome:
            self._deliver(round.outcome)
            self._allocator.round_ended(round.outcome, now)
            if self._allocator.postponed or now >= self._allocator.deadline:
                self.reallocate(now)
        return round.outcome is not None

    def _tasks_loaded(self, member: Member, ready: m.Ready, now: float) -> None:
        was_working = member.working
        complete = self._allocator.tasks_loaded(member, ready.loaded, now)
        if member.working and not was_working:
            self._never_filled -= {member.slot}
            self._shard_load_s = max(self._shard_load_s, now - member.granted_at)
        if self.round and member.working and member.slot is not None:
            if was_working:
                self._dispatch(self.round.tasks_loaded(member.slot, now))
            else:
                self._dispatch(self.round.worker_seated(member.slot, member.loaded, now))
        if complete:
            self.reallocate(now)
        else:
            self._enough = self._enough or self._allocator.placement.can_finish(self._allocator.loaded())
            self._review(now)

    def _failed(self, member: Member, failure: m.Failure, now: float) -> None:
        if failure.cause == "query":
            if not (self.round and failure.round == self.round.number):
                return
            if self._allocator.can_spare(member):  # if the query is at fault, the others will say so too
                return self._bench(member, failure.text, now)
            self._deliver(errors.QueryError(f"{member.name}: {failure.text}"))
        elif self._may_leave(member, failure):
            self.expel(member, failure.text, now, at_fault=failure.cause != "temporary")
            self.reallocate(now)
        else:
            member.failure = failure
            self._review(now)

    def _may_leave(self, member: Member, failure: m.Failure) -> bool:
        """Whether the run goes on without a worker that cannot load, or at least waits for another."""
        allocator = self._allocator
        if member.slot is None or allocator.can_spare(member) or self._spares():
            return True
        if member.was_spare and failure.cause == "run":  # the worker that it stood in for may come back
            return True
        return (failure.cause == "temporary" or allocator.has_started) and allocator.could_finish(
            [member.slot]
        )

    def _bench(self, member: Member, reason: str, now: float) -> None:
        self._allocator.bench(member, reason, now)
        self.reallocate(now)

    def _name_stalled(self, round: OpenRound, now: float) -> bool:
        """Returns whether any slot has newly come to hold the round up."""
        newly = [slot for slot in round.stalled if not self._holders[slot].stalled]
        if not newly or self._allocator.placement.can_finish(self._allocator.loaded(without=round.stalled)):
            return False
        for slot in newly:
            member, quiet_s = self._holders[slot], now - round.slots[slot].quiet_since
            member.stalled = True
            text = (
                f"slot {slot} holds round {round.number} up: nothing from {member.name} for {quiet_s:.0f} s"
            )
            self._out.append(Announce("stalled", slot, text, member.name))
        return True

    def _review(self, now: float) -> None:
        """Start the wanted round if it can start, and fail it if it never can."""
        if self._wanted is None:
            return
        for member in self._holders.values():
            if failure := member.failure:
                return self._deliver(_ERRORS[failure.cause](f"{member.name}: {failure.text}"))
            if not self._abilities_needed <= member.abilities:
                missing = ", ".join(sorted(self._abilities_needed - member.abilities))
                text = (
                    f"{member.name} cannot answer this round, since it lacks {missing}; upgrade its nestgrad"
                )
                if self._allocator.can_spare(member):
                    return self._bench(member, text, now)
                return self._deliver(errors.UnsupportedError(text))
        if not self._enough or (self.round and self.round.stalled):
            self._start_at = math.inf
            return self._shortage.review(self.round, now)
        self._shortage.stop()
        if self.round is None:
            self._start(self._wanted, now)

    def _start(self, assign: m.Assign, now: float) -> None:
        allocator, placement, loaded = self._allocator, self._allocator.placement, self._allocator.loaded()
        if not allocator.has_started and any(slot not in loaded for slot in range(placement.scheme.workers)):
            self._start_at = min(self._start_at, now + START_GRACE_S)
            if now < self._start_at:
                return
        self._first_started_at = min(self._first_started_at, now)
        if assign.query.verified and now < (expected_at := self._copies_expected_at()):
            self._start_at = expected_at
            return
        timeouts = self._timeouts[assign.query.kind]
        if assign.query.verified:
            self.round = VerifyingRound(placement, self._holders, self.job.agreement, assign, timeouts, now)
        elif isinstance(placement, PoolPlacement):
            self.round = PoolRound(placement, assign, timeouts, now)
        else:
            self.round = RingRound(placement, assign, timeouts, now)
        self._last_number, self._start_at = assign.round, math.inf
        self._dispatch(self.round.started(loaded))
        if not allocator.has_started:
            allocator.start(now)
            self.reallocate(now)

    def _copies_expected_at(self) -> float:
        """Until when a verifying round waits for second holders. A short fit ends before they have loaded."""
        scheme, placement = self.job.scheme, self._allocator.placement
        loading_s = GRACE_S + 3 * scheme.depth * self._shard_load_s
        times = [m.granted_at + loading_s for m in self._holders.values() if len(m.loaded) < len(m.wanted)]
        if self._never_filled:
            times.append(self._first_started_at + GRACE_S)
        if times:
            holders = Counter(task for tasks in self._allocator.loaded().values() for task in tasks)
            if any(holders[task] < 2 for task in range(scheme.workers * placement.tasks_per_shard)):
                return max(times)
        return -math.inf


def _abilities_for(assign: m.Assign) -> set[str]:
    query, needed = assign.query, {f"query:{assign.query.kind}"}
    if query.options or query.arrays or query.size:  # the first release would ignore them
        needed.add("queries")
    if assign.theta is not None and not within(assign.theta, MAX_COEFFICIENT):
        needed.add("overflow")
    return needed


def _defect_of(result: m.Result, expected: int) -> str | None:
    if result.vector is None:
        return None
    if result.vector.shape != (expected,):
        return f"a result of shape {result.vector.shape} where {expected} numbers were due"
    if not within(result.vector, MAX_RESULT_VALUE):
        return "a result that is not finite"
    return None
