"""Keeps a pool's copies on the workers that are there. An old copy goes only when all new ones are loaded."""

import math
from collections.abc import Container, Mapping

from nestcore.messages import Hold
from nestcore.wording import counted

from .instructions import Announce, Instruction, Send, name_slots
from .membership import Member
from .placement import PoolPlacement

RECOPY_AFTER_S = 1.0
"""How long a lost worker has to restart, before its groups get new copies."""
FIRST_COPY_AFTER_S = 10.0
"""The same, from the first round, for a worker that has yet to come at all."""
_SPREAD_INTERVAL_S = 0.25
"""Hundreds of workers may be joining, and placing all copies for each would keep the main node busy."""


class Copies:
    def __init__(
        self, placement: PoolPlacement, holders: Mapping[int, Member], out: list[Instruction]
    ) -> None:
        self._placement, self._holders, self._out = placement, holders, out
        self._slots = range(placement.scheme.workers)
        self._has_started = self._recopying = False
        self._gone_at: dict[int, float] = {}
        self._zones = dict.fromkeys(self._slots, "")
        """The slots that the copies are spread over."""
        self._spread_at = -math.inf
        self.deadline = math.inf

    def start(self, now: float) -> None:
        self._has_started, self._spread_at = True, -math.inf
        self._gone_at = dict.fromkeys(self._slots, now + FIRST_COPY_AFTER_S)

    def vacated(self, slot: int, now: float) -> None:
        self._gone_at[slot] = now + RECOPY_AFTER_S

    def spread(self, now: float, urgent: bool) -> None:
        """Place the copies anew if workers have come or gone. It is `urgent` when no round could end."""
        self.deadline, zones = math.inf, {}
        for slot in self._slots:
            if member := self._holders.get(slot):
                if not member.stalled:
                    zones[slot] = member.zone
            elif not self._has_started:
                zones[slot] = ""
            elif now < self._gone_at[slot] and slot in self._zones and not urgent:
                zones[slot], self.deadline = self._zones[slot], min(self.deadline, self._gone_at[slot])
        if zones == self._zones:
            return
        if now < self._spread_at + _SPREAD_INTERVAL_S:
            self.deadline = min(self.deadline, self._spread_at + _SPREAD_INTERVAL_S)
            return
        gone = sorted(self._zones.keys() - zones.keys())
        self._zones, self._spread_at = zones, now
        self._placement.spread(zones)
        self._recopying = bool(self._placement.copies and (gone or self._recopying))
        if gone and self._recopying:
            self._out.append(Announce("copies", None, f"the rows of {name_slots(gone)} get new copies"))

    def tell(self, ungranted: Container[Member], in_round: bool) -> bool:
        """Tell workers what to hold. Returns whether copies are left to be dropped after the round."""
        holdings, postponed = self._placement.holdings, False
        members = {slot: self._holders[slot] for slot in self._zones if slot in self._holders}
        settled = all(member.loaded.issuperset(holdings(slot)) for slot, member in members.items())
        if settled and self._recopying and len(members) == len(self._zones):
            self._recopying = False
            text = f"every row is now held by {counted(self._placement.copies, 'worker')}"
            self._out.append(Announce("copies", None, text))
        for slot, member in members.items():
            wanted = list(holdings(slot))
            surplus = member.loaded.difference(wanted)
            if surplus and self._has_started and (in_round or not settled):
                wanted, postponed = wanted + sorted(surplus), settled
            if member not in ungranted and set(wanted) != set(member.wanted):
                member.wanted = wanted
                member.loaded.intersection_update(wanted)
                self._out.append(Send(member, Hold(self._placement.tasks(wanted))))
        return postponed
