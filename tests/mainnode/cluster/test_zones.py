"""Copies go to different zones, in whatever order the workers arrive."""

from itertools import permutations, product

import pytest

from nestcore.delays import Faults
from nestgrad.mainnode.cluster import zones
from tests.mainnode.cluster.simulator import Process, World

TASKS = Faults(delay_shift=0.2)
ARRIVALS = ["aaabbb", "ababab", "abbbaa", "ababcc", "aabbcc", "abcaab"]


def copies_span_zones(world):
    holders = [process for process in world.processes if process.stream.member.slot is not None]
    return all(len({p.zone for p in holders if chunk.key in p.held}) > 1 for chunk in world.job.chunks)


def test_interleaving_exposes_no_more_shards_than_the_best_order():
    for counts, depth in product([(3, 3), (4, 2), (5, 1), (3, 2, 1), (2, 2, 2), (3, 3, 1)], [2, 3]):
        given = "".join(zone * count for zone, count in zip("abc", counts, strict=False))
        best = min(len(zones.exposed(order, depth)) for order in set(permutations(given)))
        assert len(zones.exposed(zones.interleaved(given), depth)) == best


@pytest.mark.parametrize("name", ["nested", "fixed", "cover", "pool"])
@pytest.mark.parametrize("arrivals", ARRIVALS)
def test_every_row_is_held_in_two_zones(name, arrivals):
    world = World(name, 6, 1, TASKS, zones=arrivals)
    world.play_for(1)
    assert copies_span_zones(world)


@pytest.mark.parametrize("name", ["cover", "pool"])
@pytest.mark.parametrize("arrivals", ARRIVALS)
@pytest.mark.parametrize("apart_s", [0, 0.5])
def test_six_workers_lose_a_zone_and_go_on(name, arrivals, apart_s):
    world = World(name, 6, 1, TASKS, wait_s=60)
    for process in world.processes:
        world.kill(process)
    world.processes = []
    for index, zone in enumerate(arrivals):
        world.after(0.01 + index * apart_s, lambda zone=zone: world.processes.append(Process(world, zone)))
    outcomes = world.play_for(4)
    assert max(outcome.latency_s for outcome in outcomes) < 0.65
    assert (
        "would survive the loss of any one zone"
        in [text for text in world.announcements if "zone" in text][-1]
    )
    for process in world.processes:
        process.load_s = 1e9
        if process.zone == "a":
            world.kill(process)
    assert world.play_round().latency_s < 0.65


@pytest.mark.parametrize(
    ("name", "tolerance", "arrivals", "line"),
    [
        ("nested", 1, "aaabbb", "would not survive the loss of zone 'a' or 'b'"),
        ("nested", 2, "aabbcc", "would survive the loss of any one zone ('a', 'b', 'c')"),
        ("cover", 1, "aaaabb", "would not survive the loss of zone 'a'"),
        ("pool", 1, "aaaabb", "would survive the loss of any one zone ('a', 'b')"),
        ("uncoded", 0, "aaaaaa", "would not survive the loss of zone 'a'"),
    ],
)
def test_the_run_says_once_whether_it_would_survive(name, tolerance, arrivals, line):
    world = World(name, 6, tolerance, TASKS, zones=arrivals)
    world.play_for(0.6)
    assert [text.split(";")[0] for text in world.announcements if "zone" in text] == [f"the run {line}"]


def test_a_spare_from_the_smaller_zone_is_given_a_slot():
    world = World("cover", 6, 1, TASKS, spares=1, zones="aaaabbb")
    world.play_for(1)
    assert copies_span_zones(world)
