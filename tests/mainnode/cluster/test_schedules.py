"""Random schedules of faults. The simulator itself checks every decoded vector."""

import random
from collections import Counter

import pytest

from nestcore.delays import Faults
from nestcore.schemes.codes import ComponentCode
from tests.mainnode.cluster import simulator
from tests.mainnode.cluster.simulator import World, strike
from tests.mainnode.cluster.takeovers import Bucket

SCHEDULES, PARTS = 10_000, 4


def play(seed, seen):
    rng = random.Random(seed)
    name = rng.choice(["nested", "nested", "cover", "cover", "pool", "pool", "fixed", "uncoded"])
    workers = rng.choice([1, 2, 3, 3, 4, 4, 5, 6, 8])
    tolerance = 0 if name == "uncoded" else rng.randrange(min(workers, 4))
    faults = Faults(0.005, 100.0, fail_prob=rng.choice([0, 0, 0.3]), crash_prob=rng.choice([0, 0, 0.1]))
    zones = "".join(rng.choices("abc", k=workers + 1)) if rng.random() < 0.25 else ""
    chunks = rng.choice([None, 3, 13]) if name != "pool" else rng.choice([3, 13, 3 * workers])
    spares = rng.choice([0, 0, 1])
    world = World(name, workers, tolerance, faults, spares, rng.randrange(8), chunks=chunks, zones=zones)
    victims = list(range(len(world.processes)))
    rng.shuffle(victims)

    # Up to `tolerance` workers never come back, and the main node is never told of those that live.
    for _ in range(rng.randint(0, tolerance) if rng.random() < 0.4 else 0):
        index, doom = (
            victims.pop(),
            rng.choice([world.kill, simulator.Process.freeze, simulator.Process.hang]),
        )
        world.after(rng.uniform(0, 0.15), lambda index=index, doom=doom: doom(world.processes[index]))
    for _ in range(3):
        for _ in range(rng.randint(0, 2)):
            world.after(rng.uniform(0, 0.06), lambda: seen.update([strike(world, rng, victims)]))
        outcome = world.play_round()
        seen.update(
            rounds=1, retried=outcome.retries > 0, overdue=bool(outcome.overdue), absent=bool(outcome.absent)
        )
        world.run(rng.choice([0, 0, 0.003, 1]))
    seen.update(
        {name: world.counts[name] for name in ("expelled", "takeovers", "stepped down", "lost claims")}
    )


def play_all(seeds):
    seen = Counter()
    for seed in seeds:
        try:
            play(seed, seen)
        except Exception as error:
            error.add_note(f"replay with play({seed}, Counter())")
            raise
    return seen


@pytest.mark.parametrize("part", range(PARTS))
def test_every_decode_is_exact_and_every_round_ends(part):
    seen = play_all(range(part, SCHEDULES, PARTS))
    assert seen["rounds"] == 3 * SCHEDULES // PARTS
    assert min(seen[path] for path in ("retried", "overdue", "absent", "expelled", "drop", "main")) > 50
    assert min(seen[path] for path in ("takeovers", "stepped down", "lost claims")) > 50


def test_the_same_holds_when_every_component_code_is_ill_conditioned(monkeypatch):
    monkeypatch.setattr(simulator, "cached_scheme", simulator.make_scheme)
    sound = ComponentCode.decoding_vector
    monkeypatch.setattr(
        ComponentCode, "decoding_vector", lambda code, who: None if code.layer else sound(code, who)
    )
    assert play_all(range(500))["rounds"] == 1500


def test_the_simulator_notices_a_store_without_a_fence(monkeypatch):
    monkeypatch.setattr(Bucket, "swap", lambda bucket, key, content, version: bucket.put(key, content))
    with pytest.raises(AssertionError, match="interleave"):
        play_all(range(200))


def test_the_simulator_notices_a_wrong_decoder(monkeypatch):
    monkeypatch.setattr(simulator, "cached_scheme", simulator.make_scheme)
    sound = ComponentCode.decoding_vector
    monkeypatch.setattr(ComponentCode, "decoding_vector", lambda code, who: sound(code, who) * (1 + 1e-9))
    with pytest.raises(AssertionError):
        play_all(range(20))
