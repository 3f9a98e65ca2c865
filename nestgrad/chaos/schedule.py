"""From a scenario and a seed to the faults, in order."""

import random
from dataclasses import dataclass

from nestcore.errors import InputError
from nestgrad.chaos.scenario import (
    CORRUPT,
    KILL,
    KILL_LEADER,
    KILL_MAIN,
    KILL_ZONE,
    ON_LEADER,
    RESET,
    SLOW,
    SLOWDOWN,
    Scenario,
)

MAIN = -1
"""The main node, wherever a worker's number could stand."""
SECOND_MAIN = -2
"""With a standby there are two. To the ledger and in a fault, `MAIN` then means whichever leads."""
_RESTART_S = 1.0
"""A guess, which only steers the choice of targets: the run itself waits for each to be back."""


def name_of(node: int) -> str:
    return {MAIN: "main node", SECOND_MAIN: "main node 2"}.get(node, f"worker {node}")


def zone_of(worker: int, zones: int) -> str:
    return f"zone-{worker % zones}"


@dataclass(frozen=True, slots=True)
class Fault:
    kind: str
    node: int
    after_s: float = 0.0
    """From the fault before it, at the least."""
    lasts_s: float = 0.0
    at_once: int = 1
    """It waits while it would put more workers than this out of action."""
    wait: bool = True
    """Whether it waits for its target and the main node to be back from earlier faults."""
    latency_s: float = 0.0
    bandwidth: float = 0.0
    factor: float = 1.0
    until_round: bool = False
    """Whether it stays until a round has been decoded under it, even if a spare must take over first."""
    zone: tuple[int, ...] = ()
    """All the workers that it strikes, if it strikes a zone. The first one's number is also the zone's."""

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.zone or (self.node,)

    def __str__(self) -> str:
        if self.kind == RESET:
            return f"reset the connection of {name_of(self.node)}"
        if self.kind in ON_LEADER:
            return f"{self.kind.removesuffix('-leader')} the leader until the standby has taken over"
        if self.kind == CORRUPT:
            return f"corrupt {name_of(self.node)} until it is expelled"
        if self.zone:
            return f"kill zone-{self.zone[0]} ({', '.join(map(name_of, self.zone))}) for {self.lasts_s:.2f} s"
        if self.kind == SLOWDOWN:
            return f"slow {name_of(self.node)} down {self.factor:g}× for {self.lasts_s:.2f} s"
        verb = KILL if self.kind == KILL_MAIN else self.kind
        link = f", to {self.latency_s:g} s and {self.bandwidth:g} bytes/s" if self.kind == SLOW else ""
        return f"{verb} {name_of(self.node)} for {self.lasts_s:.2f} s{link}"


def plan(
    scenario: Scenario, workers: int, tolerance: int, seed: int, zones: int = 0, standby: bool = False
) -> list[Fault]:
    """Depends on its arguments alone. `workers` includes the spares."""
    # Of all that `random` offers, only this method keeps its sequence from one Python to the next.
    uniform = random.Random(f"chaos/{seed}").random
    faults: list[Fault] = []
    clock, busy_until = 0.0, [0.0] * workers
    for number, step in enumerate(scenario.steps, 1):
        if step.worker and step.worker[-1] >= workers:
            raise InputError(
                f"{scenario.name}, step {number}: there is no worker {step.worker[-1]}, only 0 to "
                f"{workers - 1}; choose another, or raise --workers"
            )
        if KILL_ZONE in step.fault and not zones:
            raise InputError(f"{scenario.name}, step {number}: {KILL_ZONE} needs --zones, such as 2")
        if not standby and (needy := [kind for kind in ON_LEADER if kind in step.fault]):
            raise InputError(f"{scenario.name}, step {number}: {needy[0]} needs --standby")
        candidates, at_once = step.worker or range(workers), min(workers, step.at_once or max(1, tolerance))
        for _ in range(step.count):
            kind = _weighted(step.fault, uniform())
            kind = KILL_LEADER if standby and kind == KILL_MAIN else kind
            kind = KILL if kind == CORRUPT and not tolerance else kind  # nobody could contradict it
            after_s, lasts_s = (low + uniform() * (high - low) for low, high in (step.after, step.lasts))
            lasts_s = 0.0 if kind == RESET else lasts_s
            clock += after_s
            node, zone = MAIN, list[int]()
            if kind == KILL_ZONE:
                node, clock = int(uniform() * zones), max(clock, *busy_until)
                zone = list(range(node, workers, zones))
                for worker in zone:
                    busy_until[worker] = clock + lasts_s + _RESTART_S
            elif kind not in (KILL_MAIN, *ON_LEADER):
                # Prefer a worker that should be free by then, or one long fault would hold up the rest.
                clock = max(clock, sorted(busy_until)[-at_once], min(busy_until[w] for w in candidates))
                free = [worker for worker in candidates if busy_until[worker] <= clock]
                node = free[int(uniform() * len(free))]
                busy_until[node] = (
                    clock + lasts_s + (_RESTART_S if kind in (KILL, CORRUPT) and step.wait else 0.0)
                )
            details = step.latency, step.bandwidth, step.factor, step.until_round, tuple(zone)
            faults.append(Fault(kind, node, after_s, lasts_s, at_once, step.wait, *details))
    return faults


def _weighted(weights: dict[str, float], share: float) -> str:
    left = share * sum(weights.values())
    for kind, weight in weights.items():
        if (left := left - weight) < 0:
            return kind
    return kind
