"""The main node's whole logic, with no network and no clock: membership and rounds, put together.

Each method takes an event and the time, and returns instructions. `deadline` says when to call
`time_passed`. The gRPC server and the simulator in the tests drive this same class.
"""

import math
from collections.abc import Iterable

from nestcore import messages as m
from nestcore.batch import Floats

from .instructions import Expel, Instruction, Job, Send
from .membership import RETURN_GRACE_S, Member, Membership
from .rounds import Rounds


class Coordinator:
    def __init__(self) -> None:
        self.membership = Membership()
        self.rounds: Rounds | None = None
        self._out: list[Instruction] = []

    @property
    def deadline(self) -> float:
        return self.rounds.deadline if self.rounds else math.inf

    def job_changed(self, job: Job | None, now: float) -> list[Instruction]:
        self.membership.open_slots((), 0, False)
        self.rounds = Rounds(job, self.membership, self._out) if job else None
        if self.rounds:
            for member in list(self.membership.members.values()):
                self.rounds.admit(member, now)
            self.rounds.restaff(now)
        return self._flush()

    def round_requested(self, number: int, theta: Floats, query: m.Query, now: float) -> list[Instruction]:
        """It replaces a round that is still open."""
        assert self.rounds
        self.rounds.request(m.Assign(number, theta, 0, query), now)
        return self._flush()

    def worker_joined(self, join: m.Join, now: float) -> tuple[Member, list[Instruction]]:
        if stale := self.membership.members.get(join.identity):
            self._out.append(Expel(stale, "it connected again", at_fault=False))
            self._forget(stale, "it connected again", now)
        eligible_at = now + RETURN_GRACE_S if join.returning else now
        abilities = join.abilities | m.FIRST_RELEASE_ABILITIES
        member = Member(join.identity, join.name, join.held_digests, eligible_at, abilities, join.zone)
        self.membership.members[member.identity] = member
        self._out.append(Send(member, m.Welcome(abilities=m.MAIN_NODE_ABILITIES)))
        if self.rounds:
            self.rounds.admit(member, now)
            self.rounds.restaff(now)
        return member, self._flush()

    def worker_left(self, member: Member, reason: str, now: float) -> list[Instruction]:
        if self._is_current(member):
            self._forget(member, reason, now)
            if self.rounds:
                self.rounds.restaff(now)
        return self._flush()

    def reports_arrived(self, member: Member, reports: Iterable[m.Report], now: float) -> list[Instruction]:
        for report in reports:
            if self.rounds and self._is_current(member):
                self.rounds.report_arrived(member, report, now)
        return self._flush()

    def time_passed(self, now: float) -> list[Instruction]:
        if self.rounds:
            self.rounds.time_passed(now)
        return self._flush()

    def _flush(self) -> list[Instruction]:
        out = self._out.copy()
        self._out.clear()
        return out

    def _is_current(self, member: Member) -> bool:
        return self.membership.members.get(member.identity) is member

    def _forget(self, member: Member, reason: str, now: float) -> None:
        if self.rounds:
            self.rounds.forget(member, reason, now)
        else:
            del self.membership.members[member.identity]
