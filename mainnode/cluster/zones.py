"""Zones: whether the loss of one is survived, and their order round a ring.

There, the `depth` neighbouring slots that hold a shard should differ in zone.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from nestcore.wording import listed, quoted

from .instructions import Announce
from .placement import Placement


def verdict(zones: Mapping[int, str], placement: Placement, with_vacancies: bool) -> Announce | None:
    """Whether rounds would go on at once after the loss of any one zone. None if no worker names its zone."""
    if not (names := sorted(set(zones.values()) - {""})):
        return None
    holdings = {slot: placement.holdings(slot) for slot in zones}
    others = ({slot: held for slot, held in holdings.items() if zones[slot] != name} for name in names)
    vital = [name for name, rest in zip(names, others, strict=True) if not placement.can_finish(rest)]
    if not vital:
        return Announce(
            "zone-safe", None, f"the run would survive the loss of any one zone ({listed(names)})"
        )
    text = f"the run would not survive the loss of zone {' or '.join(map(quoted, vital[:8]))}"
    if with_vacancies:
        text += " while slots are vacant"
    elif len(names) > 1:
        text += "; with --scheme pool and a --tolerance of 1 or more it would"
    return Announce("zone-unsafe", None, text)


def exposed(zones: Sequence[str], depth: int) -> list[int]:
    """The shards whose holders are all in one zone."""
    return [
        shard
        for shard, zone in enumerate(zones)
        if all(zones[shard - back] == zone for back in range(1, depth))
    ]


def interleaved(zones: Sequence[str]) -> list[str]:
    """The same zones in an order that keeps runs of one as short as their counts allow."""
    counts = Counter(zones)
    largest_first = sorted(zones, key=lambda zone: (-counts[zone], zone))
    most = max(counts.values())
    hands = max(1, min(most, len(zones) - most))
    return [zone for hand in range(hands) for zone in largest_first[hand::hands]]


def helpful_swaps(zones: Sequence[str], depth: int) -> list[tuple[int, int]]:
    """Pairs of slots whose workers, by changing places, come nearer an order that exposes fewer shards."""
    best = interleaved(zones)
    if len(exposed(best, depth)) >= len(exposed(zones, depth)):
        return []
    rotations = (best[start:] + best[:start] for start in range(len(best)))
    target = max(rotations, key=lambda order: sum(map(str.__eq__, order, zones)))
    wrong = [slot for slot, zone in enumerate(zones) if zone != target[slot]]
    return [(slot, other) for slot in wrong for other in wrong if zones[other] == target[slot]]
