"""The main node's whole logic, with no network and no clock: membership and rounds, put together.

Each method takes an event and the time, and returns instructions. `deadline` says when to call
`time_passed`. The gRPC server and the simulator in the tests drive this same class.
"""

import math
from collections.abc import Iterable

from nestcore import messages as m
from nestcore.batch import Floats

from .instructions import Announce, Expel, Instruction, Send
from .job_spec import JobSpec
from .membership import RETURN_GRACE_S, Member, Membership
from .round import Claim
from .scheduler import Scheduler


class Coordinator:
    def __init__(self) -> None:
        self.membership = Membership()
        self.scheduler: Scheduler | None = None
        self._out: list[Instruction] = []

    @property
    def deadline(self) -> float:
        return self.scheduler.deadline if self.scheduler else math.inf

    def job_changed(self, job: JobSpec | None, now: float) -> list[Instruction]:
        self.membership.open_slots((), 0, False)
        self.scheduler = Scheduler(job, self.membership, self._out) if job else None
        if self.scheduler:
            for member in list(self.membership.members.values()):
                self.scheduler.admit(member, now)
            self.scheduler.reallocate(now)
        return self._flush()

    def round_requested(self, number: int, theta: Floats, query: m.Query, now: float) -> list[Instruction]:
        """It replaces a round that is still open."""
        assert self.scheduler
        self.scheduler.request(m.Assign(number, theta, 0, query), now)
        return self._flush()

    def worker_joined(self, join: m.Join, now: float) -> tuple[Member, list[Instruction]]:
        if stale := self.membership.members.get(join.identity):
            self._out.append(Expel(stale, "it connected again", at_fault=False))
            self._forget(stale, "it connected again", now)
        eligible_at = now + RETURN_GRACE_S if join.returning else now
        abilities = join.abilities | m.FIRST_RELEASE_ABILITIES
        member = Member(
            join.identity, join.name, join.held_digests, eligible_at, abilities, join.zone or join.machine
        )
        member.names_zone = bool(join.zone)
        self.membership.members[member.identity] = member
        self._out.append(Send(member, m.Welcome(abilities=m.MAIN_NODE_ABILITIES)))
        if self.scheduler:
            self.scheduler.admit(member, now)
            self.scheduler.reallocate(now)
        return member, self._flush()

    def worker_left(self, member: Member, reason: str, now: float) -> list[Instruction]:
        if self._is_current(member):
            self._forget(member, reason, now)
            if self.scheduler:
                self.scheduler.reallocate(now)
        return self._flush()

    def worker_found_wrong(self, claim: Claim, reason: str, now: float) -> list[Instruction]:
        """Its process may have left or reconnected since it made the claim."""
        name, identity = claim.member.name, claim.member.identity
        self.membership.found_wrong[identity] = reason
        text = f"{name} in slot {claim.slot} is wrong, and is expelled: {reason}"
        self._out.append(Announce("wrong", claim.slot, text, name))
        if self.scheduler and (member := self.membership.members.get(identity)):
            self._out.append(Expel(member, reason, at_fault=True))
            self._forget(member, "it was found wrong", now)
            self.scheduler.reallocate(now)
        return self._flush()

    def reports_arrived(self, member: Member, reports: Iterable[m.Report], now: float) -> list[Instruction]:
        for report in reports:
            if self.scheduler and self._is_current(member):
                self.scheduler.report_arrived(member, report, now)
        return self._flush()

    def time_passed(self, now: float) -> list[Instruction]:
        if self.scheduler:
            self.scheduler.time_passed(now)
        return self._flush()

    def _flush(self) -> list[Instruction]:
        out = self._out.copy()
        self._out.clear()
        return out

    def _is_current(self, member: Member) -> bool:
        return self.membership.members.get(member.identity) is member

    def _forget(self, member: Member, reason: str, now: float) -> None:
        if self.scheduler:
            self.scheduler.forget(member, reason, now)
        else:
            del self.membership.members[member.identity]
