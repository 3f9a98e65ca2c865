"""Who is out of action, how long each recovery took, and whether training has stalled. No clock inside.

A worker is out from its fault until the main node's own logs show it back. The cluster owes progress whenever
the main node is up and at most `tolerance` workers are out and not replaced, and also when only one zone is
out and the main node has said that it would survive that. While it does, a fault stays in place until a whole
round has been decoded in spite of it, so a cluster cannot pass by sitting faults out.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

from nestgrad.chaos.scenario import CORRUPT, KILL, KILL_ZONE, ON_LEADER, PARTITION_LEADER, RESET
from nestgrad.chaos.schedule import MAIN, Fault, name_of

CRASH = "crash"
"""Not scheduled: a worker exited by --crash-prob."""
_START = "start"
_DISCONNECTING = (KILL, KILL_ZONE, RESET, CRASH, CORRUPT)
_UNSEEN_S = 1.0
_UNSEEN_RESTART_S = 15.0
_LOG_RESOLUTION_S = 0.001


@dataclass(frozen=True)
class Limits:
    stall_s: float
    rejoin_s: float


@dataclass(eq=False, slots=True)
class Incident:
    fault: Fault
    began: float
    applied: float
    """The fault took hold at some time between `began` and this."""
    slot: int | None = None
    lifted: float | None = None
    gap_s: float = 0.0
    """The longest time between two decoded rounds, up to the first that started under the fault."""
    survived: bool = False
    is_back: bool = False
    rejoin_s: float | None = None
    excused: bool = False
    """No progress was owed during some of its recovery, so its times are not this fault's alone."""
    is_promised: bool = False
    """It struck a zone, whose loss the main node had said that it would survive."""
    repeated_s: float = 0.0
    """After a takeover, how long the rounds that are run again had taken."""


class Ledger:
    def __init__(self, slots: int, workers: int, tolerance: int, signals: bool, limits: Limits, now: float):
        self._slots, self._tolerance, self._signals, self._limits = slots, tolerance, signals, limits
        self.incidents: list[Incident] = []
        self._open: list[Incident] = []
        self._workers = range(workers)
        self._seats: dict[int, int] = {}
        """Worker by slot."""
        self._last_round_at, self._owed_since = now, math.inf
        self._blocked_at = now
        """When faults last kept rounds from ending, and so the logs from showing anyone back."""
        self.survives_a_zone = False
        """What the main node last said."""
        for node in (MAIN, *self._workers):
            self._await_start(node, now)

    @property
    def is_calm(self) -> bool:
        """Crashes do not count, here or against `at_once`, since there may never be a moment without one."""
        return all(incident.fault.kind == CRASH for incident in self._open)

    def active_fault(self, node: int) -> str | None:
        return next((i.fault.kind for i in self._open if i.fault.node == node and i.lifted is None), None)

    def admits(self, fault: Fault) -> bool:
        # A corrupt worker is alone in its fault, since nothing is promised for rows that only it holds.
        if any(self.active_fault(worker) == CORRUPT for worker in self._workers):
            return False
        if fault.kind == CORRUPT:
            return self.is_calm
        if any(map(self.active_fault, fault.nodes)) or (fault.wait and self._out() & {*fault.nodes, MAIN}):
            return False
        struck = {i.fault.node for i in self._open if not i.is_back and i.fault.kind != CRASH}
        most = max(fault.at_once, len(fault.nodes))
        return fault.node == MAIN or len(struck - {MAIN} | {*fault.nodes}) <= most

    def due(self, now: float) -> list[Incident]:
        """The faults to lift now."""
        active = [i for i in self._open if i.lifted is None and now >= i.applied + i.fault.lasts_s]
        active = [i for i in active if not self._awaits_expulsion(i)]
        return [i for i in active if i.survived or not (self._owed_since < math.inf or self._awaits_spare(i))]

    def fault_injected(self, fault: Fault, began: float, applied: float) -> Incident:
        for earlier in self._open:
            if earlier.fault.node == fault.node and earlier.lifted is not None:
                earlier.is_back = True  # as far as it will get: the new fault takes over
        slot = next((slot for slot, worker in self._seats.items() if worker == fault.node), None)
        incident = Incident(fault, began, applied, slot, began if fault.kind in (RESET, CRASH) else None)
        if fault.kind in ON_LEADER:  # the role is to be back at once, whatever becomes of the process
            incident.lifted = applied
        incident.is_promised = bool(fault.zone) and self.survives_a_zone
        self.incidents.append(incident)
        self._open.append(incident)
        self._review(applied)
        return incident

    def fault_lifted(self, incident: Incident, now: float) -> None:
        incident.lifted = now
        if incident.fault.node == MAIN:
            self.main_node_replaced(now)

    def main_node_replaced(self, now: float) -> None:
        self._seats.clear()
        for node in {MAIN, *self._workers} - self._out():
            self._await_start(node, now)

    def rounds_repeated(self, seconds: float) -> None:
        for incident in self._open:
            if incident.fault.kind in ON_LEADER:
                incident.repeated_s = seconds

    def worker_joined(self, worker: int, slot: int | None, at: float) -> None:
        """It is ready in a slot, or waits as a spare."""
        self._seats = {held: holder for held, holder in self._seats.items() if holder != worker}
        if slot is not None:
            self._seats[slot] = worker
        for incident in self._open:
            if incident.fault.node == worker:
                self._came_back(incident, at + _LOG_RESOLUTION_S, at + _LOG_RESOLUTION_S)
        self._review(at)

    def slot_lost(self, slot: int) -> None:
        self._seats.pop(slot, None)

    def round_decoded(self, started: float, ended: float, working: Collection[int]) -> None:
        """`working` are the slots that finished a task in it."""
        nodes = {MAIN, *(self._seats[slot] for slot in working if slot in self._seats)}
        for incident in self._open:
            if not incident.survived and ended > incident.began:
                incident.gap_s = max(incident.gap_s, ended - self._last_round_at)
                incident.survived = started >= incident.applied
            if incident.fault.node in nodes and incident.fault.kind not in _DISCONNECTING:
                self._came_back(incident, started, ended)
        self._last_round_at = ended
        self._review(ended)

    def time_passed(self, now: float) -> str | None:
        """Returns the reason, if training has stalled."""
        struck = {incident.fault.node for incident in self._open if incident.lifted is None}
        if MAIN in struck or len(struck) > self._tolerance:
            self._blocked_at = now
        for incident in self._open:
            if self._awaits_spare(incident) and now - incident.applied > self._limits.rejoin_s:
                return (
                    f"stall: no spare had taken over {self._limits.rejoin_s:g} s (--rejoin-timeout) "
                    f"after the {incident.fault.kind} of {name_of(incident.fault.node)}"
                )
            if self._awaits_expulsion(incident) and now - incident.applied > self._limits.rejoin_s:
                limit = f"{self._limits.rejoin_s:g} s (--rejoin-timeout)"
                return f"{name_of(incident.fault.node)} was corrupt for {limit}, and was not expelled"
            if incident.is_back or incident.lifted is None:
                continue
            is_timed = incident.fault.kind in ON_LEADER and incident.fault.kind != PARTITION_LEADER
            if is_timed and now - max(incident.applied, self._blocked_at) > self._limits.stall_s:
                return f"stall: no standby had taken over after {self._limits.stall_s:g} s (--stall-timeout)"
            if self._is_presumed_back(incident, now - incident.lifted):
                incident.is_back = True
            elif now - max(incident.lifted, self._blocked_at) > self._limits.rejoin_s:
                return self._lateness(incident)
        self._review(now)
        if now - max(self._owed_since, self._last_round_at) > self._limits.stall_s:
            out = ", ".join(map(name_of, sorted(self._out()))) or "no worker"
            return (
                f"stall: no round for {self._limits.stall_s:g} s (--stall-timeout), "
                f"with {out} out of action and a tolerance of {self._tolerance}"
            )
        return None

    def _await_start(self, node: int, now: float) -> None:
        self._open.append(Incident(Fault(_START, node), now, now, lifted=now))

    def _out(self) -> set[int]:
        return {incident.fault.node for incident in self._open if not incident.is_back}

    def _awaits_expulsion(self, incident: Incident) -> bool:
        """A spare computes nothing, and cannot be caught."""
        is_corrupt = incident.fault.kind == CORRUPT and incident.lifted is None
        return is_corrupt and incident.fault.node in self._seats.values()

    def _awaits_spare(self, incident: Incident) -> bool:
        """Whether a fault is to stay until a round ends, and enough workers are left for that."""
        if not incident.fault.until_round or incident.survived or incident.lifted is not None:
            return False
        out = self._out()
        return MAIN not in out and len(self._workers) - len(out) >= self._slots - self._tolerance

    @staticmethod
    def _came_back(incident: Incident, since: float, at: float) -> None:
        if not incident.is_back and incident.lifted is not None and since >= incident.lifted:
            incident.is_back, incident.rejoin_s = True, at - incident.lifted

    def _is_presumed_back(self, incident: Incident, waited_s: float) -> bool:
        """The logs say nothing of a spare that stays one, nor of a late worker whose scheme has no flags."""
        node, disconnected = incident.fault.node, incident.fault.kind in _DISCONNECTING
        if node == MAIN or MAIN in self._out():
            return False
        if node in self._seats.values():
            return not self._signals and not disconnected and waited_s > _UNSEEN_S
        return len(self._seats) >= self._slots and waited_s > (
            _UNSEEN_RESTART_S if disconnected else _UNSEEN_S
        )

    def _lateness(self, incident: Incident) -> str:
        limit, fault = f"{self._limits.rejoin_s:g} s (--rejoin-timeout)", incident.fault
        cause = "the start" if fault.kind == _START else f"the end of its {fault.kind}"
        outcome = "decoded no round" if fault.node == MAIN else "was not at work"
        return f"stall: {name_of(fault.node)} {outcome} {limit} after {cause}"

    def _review(self, now: float) -> None:
        self._open = [incident for incident in self._open if not (incident.is_back and incident.survived)]
        out = self._out()
        # Fewer than are out, once spares have taken over.
        unserved = self._slots - sum(
            slot < self._slots and worker not in out for slot, worker in self._seats.items()
        )
        is_one_zone = any(i.is_promised and out <= set(i.fault.zone) for i in self._open)
        if MAIN not in out and (min(len(out), unserved) <= self._tolerance or is_one_zone):
            self._owed_since = min(self._owed_since, now)
            return
        self._owed_since = math.inf
        for incident in self._open:
            incident.excused |= incident.fault.node != MAIN
