"""Which worker holds which slot. Pure: the caller supplies the time and sends the messages."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

RETURN_GRACE_S = 2.0
"""When a main node restarts, former spares wait this long for the workers that have the shards."""


@dataclass(eq=False)
class Member:
    """One worker's stream. A worker that reconnects is a new member with the same identity."""

    identity: str
    name: str
    held: frozenset[str]
    eligible_at: float
    """Before this time it gets only a slot whose shards it holds."""
    abilities: frozenset[str] = frozenset()
    slot: int | None = None
    lease: int = 0
    ready: bool = False


@dataclass(frozen=True, slots=True)
class WorkerView:
    name: str
    zone: str
    slot: int | None
    state: str


class Membership:
    def __init__(self) -> None:
        self.members: dict[str, Member] = {}
        self.holders: list[Member | None] = []
        self.ready: dict[int, Member] = {}
        self.deadline = math.inf
        """When `seat_spares` may do more than it did last time."""
        self._needs: Sequence[frozenset[str]] = ()
        self._leases = itertools.count(1)

    def open_slots(self, needs: Sequence[frozenset[str]]) -> None:
        """Start afresh with one vacant slot for each set of shard digests."""
        for member in self.members.values():
            self._unseat(member)
        self._needs, self.holders, self.deadline = needs, [None] * len(needs), math.inf

    def remove(self, member: Member) -> None:
        self._unseat(member)
        del self.members[member.identity]

    def mark_ready(self, member: Member, lease: int) -> bool:
        if member.slot is None or member.ready or lease != member.lease:
            return False
        member.ready, member.held = True, self._needs[member.slot]
        self.ready[member.slot] = member
        return True

    def seat_spares(self, now: float) -> list[Member]:
        """Fill what slots can be filled, and return the members whose place changed."""
        changed = []
        for member in self._spares():
            # Whoever needs no download goes first, even ahead of a holder that is still loading.
            fitting = [s for s, need in enumerate(self._needs) if s not in self.ready and need <= member.held]
            for slot in sorted(fitting, key=lambda slot: self.holders[slot] is not None):
                if holder := self.holders[slot]:
                    if self._needs[slot] <= holder.held:
                        continue
                    self._unseat(holder)
                    changed.append(holder)
                changed.append(self._seat(member, slot))
                break
        self.deadline = math.inf
        for member in self._spares():
            vacant = [slot for slot, holder in enumerate(self.holders) if holder is None]
            if vacant and now < member.eligible_at:
                self.deadline = min(self.deadline, member.eligible_at)
            elif vacant:
                slot = min(vacant, key=lambda slot: len(self._needs[slot] - member.held))
                changed.append(self._seat(member, slot))
        return list(dict.fromkeys(changed))

    def _spares(self) -> list[Member]:
        return [member for member in self.members.values() if member.slot is None]

    def _seat(self, member: Member, slot: int) -> Member:
        self.holders[slot] = member
        member.slot, member.lease = slot, next(self._leases)
        member.held &= self._needs[slot]  # it drops the rest before loading
        return member

    def _unseat(self, member: Member) -> None:
        if member.slot is not None:
            self.holders[member.slot] = None
            self.ready.pop(member.slot, None)
        member.slot, member.ready = None, False
