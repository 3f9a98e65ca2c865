"""The pool scheme in simulated time. A shard's worth of work takes a second, and a message 1 ms."""

import pytest

from nestcore.delays import Faults
from nestcore.schemes.pool import Pool
from tests.mainnode.cluster.simulator import Process, World, warmed_up


def pool(workers=8, tolerance=1, **options):
    return warmed_up("pool", workers, tolerance, faults=Faults(delay_shift=1), **options)


def test_without_stragglers_no_group_is_done_twice_and_each_worker_sends_one_sum():
    world = pool()
    computed, before = sum(process.computed for process in world.processes), world.counts.copy()
    outcome = world.play_round()
    assert sum(process.computed for process in world.processes) - computed == 64
    assert world.counts - before == {"Assign": 8, "Terminate": 8}
    assert (outcome.groups, outcome.own, outcome.used) == (8, [8] * 8, [list(range(8))] * 8)


@pytest.mark.parametrize(("delay_s", "round_s"), [(1.5, 9 / 8), (3, 9 / 8), (1e9, 10 / 8)])
def test_a_slow_worker_costs_only_what_it_fails_to_do(delay_s, round_s):
    world = pool()
    world.holder(3).faults = Faults(delay_shift=delay_s)
    outcome = world.play_round()
    assert outcome.latency_s == pytest.approx(round_s, abs=0.02)
    assert sum(map(len, outcome.used)) == 64


@pytest.mark.parametrize("at_s", [0, 0.5, 0.9, 1.0005, 1.0015, 1.0025])
@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_a_fault_at_any_instant_costs_at_most_that_workers_groups_again(fault, at_s):
    world = pool()
    world.after(at_s, world.kill if fault == "kill" else Process.freeze, world.holder(2))
    assert world.play_round().latency_s < 1.6


def test_the_simulation_for_planning_agrees_with_the_protocol():
    faults = Faults(0.5, 0.5)
    world, simulated = warmed_up("pool", faults=faults, latency_s=1e-5), []
    played = [world.play_round().latency_s for _ in range(40)]
    for number in range(4, 44):
        simulated.append(
            Pool(8, 3).simulate([faults.draw(0, s, number, 0, 4).task_delays_s for s in range(8)])
        )
    assert sum(played) == pytest.approx(sum(simulated), rel=0.02)


def test_eight_workers_at_tolerance_one_survive_losing_five_one_after_another():
    world = pool(wait_s=1, load_s=0.5)
    for slot in (0, 1, 5, 2, 7):
        world.kill(world.holder(slot))
        outcomes = world.play_for(15)
        survivors = len(world.coordinator.membership.holders)
        assert (
            max(outcome.latency_s for outcome in outcomes) < 8 / survivors * 1.35
        )  # none waited for loading
        assert world.announcements[-1] == "every row is now held by 2 workers"
    assert max(len(world.holder(slot).held) for slot in (3, 4, 6)) <= 48


def test_the_extra_copies_are_dropped_when_the_worker_is_back():
    world = pool()
    world.kill(world.holder(0), restart_after_s=10)
    world.play_for(5)
    assert sum(len(process.held) for process in world.processes if process.alive) == 128
    world.play_for(10)
    assert [len(process.held) for process in world.processes] == [16] * 8


def test_too_few_survivors_are_not_given_everything():
    world = pool(16, 0, wait_s=5)
    for slot in range(13):
        world.kill(world.holder(slot))
    assert "gave up after 5 s of waiting" in str(world.play_round())


def test_spares_work_and_take_a_slot_when_one_falls_vacant():
    world = pool(4, 1, spares=2)
    outcome = world.play_round()
    assert outcome.responders == list(range(6))
    assert outcome.latency_s == pytest.approx(6 / 8, abs=0.02)
    downloads = world.counts["downloads"]
    world.holder(1).stream.close()  # it is back at once, so nobody moves
    world.play_for(3)
    assert world.counts["downloads"] == downloads
    world.kill(world.holder(1))
    assert world.play_for(5)[-1].responders == [0, 1, 2, 3, 5]


@pytest.mark.parametrize(("largest_answer", "groups"), [(0, 8), (10**6, 2), (10**7, 1)])
def test_large_answers_make_groups_fewer(largest_answer, groups):
    world = World("pool", 4, 1)
    object.__setattr__(world.job, "largest_answer", largest_answer)
    world.restart_main_node()
    assert world.play_round().groups == groups
