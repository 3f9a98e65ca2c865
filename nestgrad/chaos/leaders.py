"""Which main node leads, as their logs tell, and the faults that strike the leader."""

import time

from nestgrad.chaos.cluster import ClusterUnderTest
from nestgrad.chaos.events import LogEvent
from nestgrad.chaos.ledger import Incident
from nestgrad.chaos.scenario import KILL_LEADER, PAUSE_LEADER
from nestgrad.chaos.schedule import MAIN, name_of


class Leaders:
    """A fault stays until the other main node has decoded a round. The next waits for a standby again."""

    def __init__(self, cluster: ClusterUnderTest, nodes: tuple[int, ...]) -> None:
        self._cluster, self._nodes = cluster, nodes
        self.leader, self._epoch = MAIN, 0
        self.struck: int | None = None
        self._incident: Incident | None = None
        self._standing_by: set[int] = set()
        self._awaited_since = time.time()

    @property
    def is_calm(self) -> bool:
        return self.struck is None and self._standing_by >= {*self._nodes} - {self.leader}

    def note(self, node: int, event: LogEvent) -> bool:
        """Returns whether the event tells of a new leader."""
        if event.kind == "standby":
            self._standing_by.add(node)
        if event.kind != "leading" or event.epoch is None or event.epoch < self._epoch:
            return False
        self.leader, self._epoch, self._awaited_since = node, event.epoch, event.time
        self._standing_by.discard(node)
        return True

    def strike(self, kind: str) -> None:
        self.struck = node = self.leader
        self._standing_by.discard(node)
        if kind == KILL_LEADER:
            self._cluster.kill(node)
            self._cluster.lead_to(node, None)
        elif kind == PAUSE_LEADER:
            self._cluster.pause(node)
        else:
            self._cluster.links.cut_main(self._nodes.index(node), True)

    def await_takeover(self, incident: Incident) -> None:
        self._incident = incident

    def time_passed(self, now: float, patience_s: float) -> str | None:
        """Lifts the fault when it is due. Returns the reason if a main node fails to stand by."""
        incident, node = self._incident, self.struck
        if incident and node is not None:
            if incident.survived and node != self.leader and now >= incident.applied + incident.fault.lasts_s:
                self._lift(incident.fault.kind, node)
                self.struck, self._incident, self._awaited_since = None, None, now
        elif not self.is_calm and now - self._awaited_since > patience_s:
            other = next(node for node in self._nodes if node != self.leader)
            return f"stall: {name_of(other)} did not stand by within {patience_s:g} s (--rejoin-timeout)"
        return None

    def _lift(self, kind: str, node: int) -> None:
        if kind == KILL_LEADER:
            self._cluster.start(node)
        elif kind == PAUSE_LEADER:
            self._cluster.resume(node)
        else:
            self._cluster.links.cut_main(self._nodes.index(node), False)
