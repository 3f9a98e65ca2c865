"""When to give up on a round that cannot end, and what to say meanwhile. Loading never counts as waiting."""

import math
from collections import defaultdict

from nestcore.notes import option

from .allocator import SlotAllocator
from .instructions import Announce, Instruction, name_slots
from .membership import Member, Membership
from .round import OpenRound

_RESTLESS_LOSSES = 3


class ShortageTimer:
    def __init__(
        self, timeout_s: float, membership: Membership, allocator: SlotAllocator, out: list[Instruction]
    ) -> None:
        self._timeout_s, self._membership, self._allocator, self._out = timeout_s, membership, allocator, out
        self.reset()

    def reset(self) -> None:
        self.stop()
        self._losses: defaultdict[int, set[object]] = defaultdict(set)
        self._first_loss_at = math.inf

    def stop(self) -> None:
        self.deadline, self._short_since, self._cause = math.inf, math.inf, ""

    @property
    def verdict(self) -> str:
        return f"gave up after {self._timeout_s:g} s of {self._cause}"

    def review(self, round: OpenRound | None, now: float) -> None:
        """For a wanted round whose workers are too few, still loading, or stalled."""
        if not self._allocator.could_finish():
            self._short_since = min(self._short_since, now)
            self.deadline = self._short_since + self._timeout_s
            if (cause := self._vacancies()) != self._cause:
                self._cause = cause
                self._out.append(Announce("waiting", None, cause))
        elif round and round.stalled and not self._allocator.could_finish(without=round.stalled):
            quiet_since = max(round.progress_at, *(round.slots[slot].quiet_since for slot in round.stalled))
            self.deadline, self._short_since = quiet_since + self._timeout_s, math.inf
            names = ", ".join(self._membership.holders[slot].name for slot in round.stalled[:8])
            self._cause = (
                f"no progress in round {round.number}, held up by {name_slots(round.stalled)} ({names})"
            )
        else:
            self.stop()

    def is_hopeless_after_losing(
        self, member: Member, reason: str, round: OpenRound | None, now: float
    ) -> bool:
        """Whether workers have come and gone for the whole timeout, in slots that the round needs."""
        if member.slot is None:
            return False
        if round and round.progress_at > self._first_loss_at:
            self._losses.clear()
            self._first_loss_at = math.inf
        self._first_loss_at = min(self._first_loss_at, now)
        # A process that only reconnects goes on loading where it was, so that counts once.
        self._losses[member.slot].add(member.grant_id if member.working else member.identity)
        restless = [slot for slot, losses in self._losses.items() if len(losses) >= _RESTLESS_LOSSES]
        if member.slot not in restless or now < self._first_loss_at + self._timeout_s:
            return False
        if self._allocator.could_finish(without=restless):
            return False
        self._cause = f"workers coming and going in {name_slots(restless)} (last {member.name}: {reason})"
        return True

    def _vacancies(self) -> str:
        placement, vacant = self._allocator.placement, self._membership.vacant()
        wanted = {slot: member.wanted for slot, member in self._membership.holders.items()}
        more = 0
        for slot in vacant:  # they are filled from the lowest, so this is how many newcomers it takes
            wanted[slot], more = placement.holdings(slot), more + 1
            if placement.can_finish(wanted):
                break
        return (
            f"waiting for {more} more worker{'s' * (more > 1)}: vacant {name_slots(vacant)} "
            f"({option('workers')} sets the number of slots)"
        )
