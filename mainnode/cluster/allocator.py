"""Keeps one job's slots filled and their rows well placed, without ever stopping a round to do so.

A worker that hangs or lags gives way to a spare, but only once the spare has loaded the slot. Two workers
change places for the sake of zones only if rounds can do without both.
"""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Callable, Collection

from nestcore import messages as m

from . import zones
from .copies import RECOPY_AFTER_S, Copies
from .instructions import Announce, Expel, Instruction, Send
from .job_spec import JobSpec
from .load_times import LoadTimes
from .membership import Member, Membership
from .placement import PoolPlacement, place
from .round import DecodedRound

LAGGING_S, LAGGING_ROUNDS = 10.0, 8
"""A worker gives way once it has been behind in every round for this long, and in this many."""


class SlotAllocator:
    def __init__(
        self,
        job: JobSpec,
        membership: Membership,
        out: list[Instruction],
        stopped: Callable[[int, float], None],
    ) -> None:
        """`stopped` is told of each slot whose worker no longer takes part in rounds."""
        self.placement, self._workers = place(job), job.scheme.workers
        self._membership, self._holders = membership, membership.holders
        self._out, self._stopped = out, stopped
        needs = [self.placement.keys(self.placement.fixed(slot)) for slot in range(self._workers)]
        membership.open_slots(needs, job.scheme.tolerance, job.scheme.pooled)
        self.has_started = False
        self.postponed = False
        """Whether `review` has left something for the end of the round."""
        self._untold = dict.fromkeys(membership.members.values())
        self._reasons: dict[Member, str] = {}
        """For each spare that is loading to relieve somebody, why."""
        self._copies = (
            Copies(self.placement, self._holders, out) if isinstance(self.placement, PoolPlacement) else None
        )
        self._gave_way: set[str] = set()
        """Since the last round ended, or two workers would take turns for ever at one long task."""
        self._zone_verdict = ""
        self._loads = LoadTimes()

    @property
    def deadline(self) -> float:
        copies_due = self._copies.deadline if self._copies else math.inf
        return min(self._membership.deadline, self._loads.deadline, copies_due)

    def loaded(self, without: Collection[int] = ()) -> dict[int, set[int]]:
        return {slot: m.loaded for slot, m in self._holders.items() if m.working and slot not in without}

    def could_finish(self, without: Collection[int] = ()) -> bool:
        """Whether a round could end without these slots' holders, once all loading is done."""
        wanted = {slot: member.wanted for slot, member in self._holders.items() if slot not in without}
        wanted |= {spare.relieves: spare.wanted for spare in self._reasons if spare.relieves is not None}
        return self.placement.can_finish(wanted)

    def joined(self, member: Member) -> None:
        self._untold[member] = None

    def start(self, now: float) -> None:
        self.has_started = True
        if self._copies:
            self._copies.start(now)

    def unseat(self, member: Member, reason: str, now: float) -> None:
        slot, was_working = member.slot, member.working
        self._membership.unseat(member)
        self._reasons.pop(member, None)
        self._loads.dropped(member)
        if slot is not None:
            if self._copies and slot < self._workers:
                self._copies.vacated(slot, now)
                self._membership.helpers_stay_until = now + RECOPY_AFTER_S
            self._out.append(Announce("lost", slot, f"slot {slot} lost {member.name}: {reason}", member.name))
            if was_working:
                self._stopped(slot, now)

    def can_spare(self, member: Member) -> bool:
        """Whether it came as a spare, and rounds can do without it."""
        slot = member.slot
        return slot is None or slot >= self._workers or (member.was_spare and self.could_finish([slot]))

    def bench(self, member: Member, reason: str, now: float) -> None:
        self.unseat(member, reason, now)
        member.benched, self._untold[member] = True, None

    def forget(self, member: Member, reason: str, now: float) -> None:
        self.unseat(member, reason, now)
        self._untold.pop(member, None)
        del self._membership.members[member.identity]

    def grant_again(self) -> None:
        for member in self._holders.values():
            member.working = False
            self._untold[member] = None

    def tasks_loaded(self, member: Member, numbers: Collection[int] | None, now: float) -> bool:
        """Returns whether it now has all that it was told to hold."""
        member.loaded.clear()  # in place, since the round looks at this very set
        member.loaded.update(member.wanted if numbers is None else set(numbers).intersection(member.wanted))
        if complete := len(member.loaded) == len(member.wanted):
            member.held = self.placement.keys(member.wanted)
            self._loads.ended(member, now)
        if (slot := member.slot) is not None:
            member.working = member.working or member.loaded.issuperset(self.placement.own(slot))
            if complete and not member.ready:
                name = member.name if slot < self._workers else f"{member.name}, a spare that helps"
                self._out.append(Announce("ready", slot, f"slot {slot} is ready on {name}", member.name))
        member.ready = member.ready or complete
        return complete

    def round_ended(self, outcome: DecodedRound, now: float) -> None:
        """Look for workers that lag behind, if there are spares to replace them."""
        self._gave_way.clear()
        if len(self._membership.members) <= self._workers:
            return
        first_flags_s = [flags[0] if flags else math.inf for flags in outcome.progress_s[: self._workers]]
        limit_s = 2 * statistics.median_low(first_flags_s)
        for slot, first_flag_s in enumerate(first_flags_s):
            if (member := self._holders.get(slot)) and member.ready and first_flag_s > limit_s:
                member.behind_since = min(member.behind_since, now)
                member.rounds_behind += 1
                if member.rounds_behind >= LAGGING_ROUNDS and now - member.behind_since >= LAGGING_S:
                    self._relieve(slot, "it lagged behind the others", now)
            elif member:
                member.behind_since, member.rounds_behind = math.inf, 0

    def review(self, now: float, in_round: bool) -> list[Member]:
        """Carry out what the policies ask for. Returns the spares that took over, with their tasks loaded."""
        self.postponed = False
        for member, loading_s in self._loads.newly_overdue(now).items():
            member.stalled = not member.working
            text = f"{member.name} has been loading for {loading_s:.0f} s, far longer than any other worker"
            self._out.append(Announce("stalled", member.slot, text, member.name))
        for slot, member in list(self._holders.items()):
            if slot < self._workers and (member.stalled or member in self._loads.overdue):
                self._relieve(slot, "it held a round up" if member.ready else "it is slow to load", now)
        successors = [spare for spare in list(self._reasons) if self._take_over(spare, now, in_round)]
        benched = [member for member in self._membership.members.values() if member.benched]
        if (
            benched
            and self._membership.vacant()
            and not self._membership.spares()
            and not self.could_finish()
        ):
            for member in benched:
                member.benched = member.was_spare = False
        for member, slot in self._membership.seatings(now):
            if holder := self._holders.get(slot):
                self._move(holder, None, now)
            self._move(member, slot, now)
        if self._copies:
            self._copies.spread(now, urgent=not self.could_finish())
            self.postponed |= self._copies.tell(self._untold, in_round)
        else:
            self._interleave_zones(now, in_round)
        for member in self._untold:
            self._tell(member, now)
        self._untold.clear()
        self._judge_zones()
        return successors

    def _move(self, member: Member, slot: int | None, now: float) -> None:
        if member.working:
            self.unseat(member, "it is needed in another slot", now)
        else:
            self._membership.unseat(member)
        if slot is not None:
            member.slot, self._holders[slot] = slot, member
        self._untold[member] = None

    def _tell(self, member: Member, now: float) -> None:
        self._loads.dropped(member)
        member.was_spare |= member.slot is None or member.slot >= self._workers
        if (slot := member.relieves if member.slot is None else member.slot) is None:
            self._out.append(Send(member, m.Standby()))
            self._out.append(Announce("spare", None, f"{member.name} waits as a spare", member.name))
            return
        member.grant_id, member.wanted = next(self._membership.grant_ids), self.placement.holdings(slot)
        member.loaded, member.failure, member.granted_at = set(), None, now
        member.held &= self.placement.keys(member.wanted)  # it drops the rest before loading
        if member.slot is not None and member.held != self.placement.keys(member.wanted):
            self._loads.began(member, now)
        self._out.append(Send(member, self.placement.grant(member.grant_id, slot)))

    def _relieve(self, slot: int, reason: str, now: float, spares: list[Member] | None = None) -> None:
        membership = self._membership
        spares = [spare for spare in spares or membership.spares() if spare.identity not in self._gave_way]
        if not self._holders[slot].stalled:
            spares = [spare for spare in spares if not membership.is_demoted(spare, now)]
        if spares and all(spare.relieves != slot for spare in self._reasons):
            spare = min(spares, key=lambda spare: membership.cost(spare, slot, now))
            self._move(spare, None, now)
            spare.relieves, self._reasons[spare], self.postponed = slot, reason, True
            text = f"{spare.name} loads slot {slot} to relieve {self._holders[slot].name}: {reason}"
            self._out.append(Announce("relieved", slot, text, spare.name))

    def _take_over(self, spare: Member, now: float, in_round: bool) -> bool:
        slot = spare.relieves
        assert slot is not None
        if holder := self._holders.get(slot):
            if not spare.ready:
                return False
            if in_round and holder.ready and not holder.stalled:
                self.postponed = True
                return False
            # Its stream is ended, so that it comes back as a spare only if it still reads orders.
            reason = f"it gave way to a spare, since {self._reasons[spare]}"
            self._out.append(Expel(holder, reason, at_fault=False))
            self._membership.demote(holder, now)
            self._gave_way.add(holder.identity)
            self.forget(holder, reason, now)
        del self._reasons[spare]
        spare.slot, spare.relieves, spare.ready, self._holders[slot] = slot, None, False, spare
        if spare.loaded:
            self.tasks_loaded(spare, set(spare.loaded), now)
        return spare.working

    def _interleave_zones(self, now: float, in_round: bool) -> None:
        depth, members = self.placement.scheme.depth, self._membership.members.values()
        if depth == 1 or self._membership.vacant() or len({member.zone for member in members}) == 1:
            return
        if self._reasons or (self.has_started and not all(m.ready for m in self._holders.values())):
            return
        if in_round:
            self.postponed = True
            return
        while True:
            order = [self._holders[slot].zone for slot in range(self._workers)]
            swaps = zones.helpful_swaps(order, depth)
            if not (pair := next((p for p in swaps if not self.has_started or self._is_harmless(*p)), None)):
                break
            first, second = (self._holders[slot] for slot in pair)
            self._move(first, None, now)
            self._move(second, pair[0], now)
            self._move(first, pair[1], now)
            if self.has_started:
                return
        counts = Counter(order)
        for slot in [] if swaps else zones.exposed(order, depth):
            spares = [
                s for s in self._membership.spares() if s.zone and counts[s.zone] + 1 < counts[order[slot]]
            ]
            if spares:
                self._relieve(slot, "its zone has too many of the slots", now, spares)
                return

    def _is_harmless(self, first: int, second: int) -> bool:
        """Whether rounds could go on while these two slots' workers load each other's shards."""
        loaded = self.loaded()
        for slot, other in ((first, second), (second, first)):
            kept = self._holders[other].loaded
            loaded[slot] = set(itertools.takewhile(kept.__contains__, self.placement.holdings(slot)))
        return self.placement.can_finish(loaded)

    def _judge_zones(self) -> None:
        """Say at the start whether a zone may be lost, and again when that changes with all slots ready."""
        holders, vacant = self._holders, bool(self._membership.vacant())
        in_flux = vacant or self.postponed or not all(member.ready for member in holders.values())
        if not self.has_started or (self._zone_verdict and in_flux):
            return
        places = {slot: member.zone for slot, member in holders.items()}
        if len(set(places.values())) == 1 and not any(member.names_zone for member in holders.values()):
            return  # nobody expects a run on one machine to survive it
        verdict = zones.verdict(places, self.placement, vacant)
        if verdict and verdict.text != self._zone_verdict:
            self._zone_verdict = verdict.text
            self._out.append(verdict)
