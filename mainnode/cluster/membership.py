"""Which worker holds which slot, and who should take a vacant one. Pure: the caller supplies the time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from nestcore.limits import MAX_WORKERS
from nestcore.messages import Failure

RETURN_GRACE_S = 2.0
"""When a main node restarts, former spares wait this long for the workers that have the shards."""
DEMOTION_S = 600.0
"""For this long after giving way to a spare, a worker gets only a slot that is vacant or stalled."""


@dataclass(eq=False)
class Member:
    """One worker's stream. A worker that reconnects is a new member with the same identity."""

    identity: str
    name: str
    held: frozenset[str]
    eligible_at: float
    """Before this time it gets a slot only if it holds some of the job's chunks."""
    abilities: frozenset[str] = frozenset()
    zone: str = ""
    names_zone: bool = False
    """Otherwise `zone` is its machine."""
    slot: int | None = None
    relieves: int | None = None
    """The slot that it is loading while the holder works on."""
    grant_id: int = 0
    wanted: Sequence[int] = ()
    """The tasks that it has been told to hold."""
    loaded: set[int] = field(default_factory=set)
    working: bool = False
    """It takes part in rounds, perhaps with some of its tasks still to load."""
    ready: bool = False
    """It has loaded all tasks of its Grant."""
    stalled: bool = False
    """It held a round up, and has finished no task since."""
    late: bool = False
    """A verifying round waited for it in vain, and it has sent no sum to one since."""
    granted_at: float = 0.0
    behind_since: float = math.inf
    rounds_behind: int = 0
    failure: Failure | None = None
    """Why it cannot load its tasks."""
    was_spare: bool = False
    benched: bool = False
    """It was a spare that could not answer this job's rounds, so it gets no work while others will do."""


@dataclass(frozen=True, slots=True)
class WorkerView:
    name: str
    zone: str
    slot: int | None
    state: Literal["loading", "ready", "stalled", "spare"]

    @classmethod
    def of(cls, member: Member) -> "WorkerView":
        if (slot := member.slot) is None:
            return cls(member.name, member.zone, None, "spare" if member.relieves is None else "loading")
        return cls(
            member.name,
            member.zone,
            slot,
            "stalled" if member.stalled else "ready" if member.ready else "loading",
        )


class Membership:
    def __init__(self) -> None:
        self.members: dict[str, Member] = {}
        self.holders: dict[int, Member] = {}
        self.grant_ids = itertools.count(1)
        self.found_wrong: dict[str, str] = {}
        """Why each of these identities may not join again."""
        self._demoted_until: dict[str, float] = {}
        self.open_slots((), 0, False)

    def open_slots(self, needs: Sequence[frozenset[str]], reach: int, spares_work: bool) -> None:
        """Start afresh with a vacant slot for each set of chunks. Slots within `reach` share rows."""
        for member in self.members.values():
            self.unseat(member)
            member.was_spare = member.benched = False
        self._needs, self._reach, self._spares_work = needs, reach, spares_work
        self._keys = frozenset[str]().union(*needs)
        self.helpers_stay_until = -math.inf
        """Until then, spares that help a pool take no vacant slot, since its worker may be restarting."""
        self.deadline = math.inf
        """When `seatings` may yield more than it did last time."""

    def unseat(self, member: Member) -> None:
        if member.slot is not None:
            del self.holders[member.slot]
        member.slot = member.relieves = member.failure = None
        member.working = member.ready = member.stalled = False
        member.grant_id, member.wanted, member.loaded = 0, (), set()
        member.behind_since, member.rounds_behind = math.inf, 0

    def demote(self, member: Member, now: float) -> None:
        self._demoted_until = {key: until for key, until in self._demoted_until.items() if until > now}
        self._demoted_until[member.identity] = now + DEMOTION_S

    def is_demoted(self, member: Member, now: float) -> bool:
        return now < self._demoted_until.get(member.identity, -math.inf)

    def vacant(self) -> list[int]:
        return [slot for slot in range(len(self._needs)) if slot not in self.holders]

    def spares(self) -> list[Member]:
        """The members that are free to take a slot, although they may be helping a pool meanwhile."""
        return [
            member
            for member in self.members.values()
            if member.relieves is None
            and not member.benched
            and (member.slot is None or member.slot >= len(self._needs))
        ]

    def seatings(self, now: float) -> Iterator[tuple[Member, int]]:
        """Who should take which slot. The caller carries out each before asking for the next."""
        due = {member: self._may_move_at(member) for member in self.spares()}
        self.deadline = min((at for at in due.values() if at > now), default=math.inf)
        for member in [member for member, at in due.items() if at <= now]:
            if member.held and not self.is_demoted(member, now) and (slots := self._loaded_already(member)):
                yield member, min(slots, key=lambda slot: (slot in self.holders, self._clashes(member, slot)))
        spares, vacant = [member for member in self.spares() if due.get(member, now) <= now], self.vacant()
        while spares and vacant:
            if len(spares) > len(vacant):
                pairs = [(member, vacant[0]) for member in spares]
            else:
                pairs = [(spares[0], slot) for slot in vacant]
            member, slot = min(pairs, key=lambda pair: self.cost(pair[0], pair[1], now))
            spares.remove(member)
            vacant.remove(slot)
            yield member, slot
        if self._spares_work:
            extra = [slot for slot in range(len(self._needs), MAX_WORKERS) if slot not in self.holders]
            yield from zip([member for member in spares if member.slot is None], extra, strict=False)

    def cost(self, member: Member, slot: int, now: float) -> tuple[bool, int, int]:
        """The less, the better this member suits this slot."""
        return self.is_demoted(member, now), self._clashes(member, slot), len(self._needs[slot] - member.held)

    def _may_move_at(self, member: Member) -> float:
        if member.slot is not None:
            return self.helpers_stay_until
        return member.eligible_at if self._keys.isdisjoint(member.held) else -math.inf

    def _loaded_already(self, member: Member) -> list[int]:
        """Whoever needs no download goes first, even ahead of a holder that has only begun to load."""
        return [
            slot
            for slot, need in enumerate(self._needs)
            if need
            and need <= member.held
            and not ((holder := self.holders.get(slot)) and (holder.working or need <= holder.held))
        ]

    def _clashes(self, member: Member, slot: int) -> int:
        """How many shards it would share with workers of its own zone."""
        return sum(
            self._reach + 1 - abs(step)
            for step in (range(-self._reach, self._reach + 1) if member.zone else ())
            if step
            and (other := self.holders.get((slot + step) % len(self._needs)))
            and other.zone == member.zone
        )
