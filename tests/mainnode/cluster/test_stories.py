"""One fault at a time, in simulated time: tasks take 10 ms and a message 1 ms."""

import numpy as np
import pytest

from nestcore import messages as m
from nestcore.delays import Faults
from nestgrad.mainnode.cluster.coordinator import Coordinator
from nestgrad.mainnode.cluster.instructions import Send
from tests.mainnode.cluster.simulator import Process, World, warmed_up

CODED = ["nested", "cover", "fixed"]


@pytest.mark.parametrize("stragglers", range(4))
def test_s_stragglers_cost_s_plus_one_tasks(stragglers):
    world = warmed_up("nested")
    for slot in range(stragglers):
        world.holder(2 * slot).freeze()
    before = world.holder(7).computed
    outcome = world.play_round()
    assert (outcome.layer, len(outcome.responders)) == (stragglers, 8 - stragglers)
    assert world.holder(7).computed - before == stragglers + 1
    assert outcome.latency_s == pytest.approx(0.01 * (stragglers + 1) + 0.004)


@pytest.mark.parametrize(("latency_s", "told"), [(0.001, 7), (0.02, 8)])
def test_those_outside_the_plan_are_stopped_only_if_the_results_take_long(latency_s, told):
    world = warmed_up("nested")
    for process in world.processes:
        process.latency_s = latency_s
    world.holder(0).freeze()
    before = world.counts["Terminate"]
    assert len(world.play_round().responders) == 7
    assert world.counts["Terminate"] - before == told


@pytest.mark.parametrize(("name", "tolerance"), [("fixed", 3), ("uncoded", 0)])
def test_schemes_that_know_their_count_pay_for_no_signalling(name, tolerance):
    world = warmed_up(name, tolerance=tolerance, faults=Faults(0.01, comm_delay=0.1, signal_delay=5))
    assert world.play_round().latency_s == pytest.approx(0.1 + 0.01 * (tolerance + 1) + 0.002)
    assert world.counts["Terminate"] == 0


def test_signalling_schemes_pay_both_delays_once():
    world = warmed_up("cover", faults=Faults(0.01, comm_delay=0.1, signal_delay=0.2))
    assert world.play_round().latency_s == pytest.approx(0.314)


def test_cover_outlives_more_failures_than_its_tolerance_unless_they_are_neighbours():
    world = warmed_up("cover")
    for slot in (0, 1, 2, 4, 5, 6):
        world.kill(world.holder(slot))
    assert world.play_round().responders == [3, 7]


@pytest.mark.parametrize("name", CODED)
@pytest.mark.parametrize("at_ms", [0, 5, 11.5, 12.5, 13.5, 24.5, 41.5])
@pytest.mark.parametrize(("fault", "most_added_s"), [("kill", 0.1), ("freeze", 0.3)])
def test_a_fault_at_any_instant_costs_one_round_a_little(name, at_ms, fault, most_added_s):
    world = warmed_up(name)
    healthy_s = world.play_round().latency_s
    world.after(at_ms / 1000, world.kill if fault == "kill" else Process.freeze, world.holder(2))
    assert world.play_round().latency_s <= healthy_s + most_added_s
    for _ in range(50):
        outcome = world.play_round()
        assert (outcome.retries, outcome.overdue) == (0, [])
        assert outcome.latency_s <= healthy_s + 0.0101


@pytest.mark.parametrize("name", ["nested", "cover"])
def test_terminate_comes_again_when_a_responder_freezes_after_its_flag(name):
    world = warmed_up(name)
    world.after(0.0125, world.holder(5).freeze)
    outcome = world.play_round()
    assert outcome.overdue == [5]
    assert 5 not in outcome.responders
    assert outcome.layer >= 1


def test_a_late_result_is_still_used_when_nothing_else_suffices():
    world = warmed_up("nested", workers=3, tolerance=0)
    world.after(0.0125, world.holder(1).freeze)
    world.after(2.0, world.holder(1).thaw)
    outcome = world.play_round()
    assert (outcome.overdue, outcome.responders) == ([1], [0, 1, 2])


@pytest.mark.parametrize("name", [*CODED, "uncoded", "pool"])
def test_tasks_of_minutes_are_never_restarted_and_patience_learns(name):
    world = World(name, 4, 1, Faults(delay_shift=300), spares=name != "pool", wait_s=10)
    world.run(1)
    outcomes = [world.play_round() for _ in range(8)]
    assert len({round(outcome.latency_s, 6) for outcome in outcomes}) == 1
    assert outcomes[-1].retries == world.counts["stalled"] == world.counts["lost"] == 0


def test_rounds_lost_to_silence_are_issued_again_and_counted():
    world = World("uncoded", 8, 0, Faults(0.01, fail_prob=0.05))
    retried = np.mean([world.play_round().retries > 0 for _ in range(600)])
    assert retried == pytest.approx(1 - 0.95**8, abs=0.06)


def test_too_few_workers_are_named_waited_for_and_at_last_given_up_on():
    world = warmed_up("nested", workers=4, tolerance=1, wait_s=30)
    world.kill(world.holder(1))
    world.kill(world.holder(3))
    world.start_round()
    world.run(20)
    assert world.ending is None
    assert (
        world.announcements[-1]
        == "waiting for 1 more worker: vacant slots 1, 3 (--workers sets the number of slots)"
    )
    world.processes.append(Process(world))
    assert world.finish_round(within_s=1).responders == [0, 1, 2]
    world.kill(world.holder(0))
    assert (
        str(world.play_round(within_s=31))
        == "gave up after 30 s of waiting for 1 more worker: vacant slots 0, 3 "
        "(--workers sets the number of slots)"
    )


def test_a_spare_takes_over_and_the_thawed_worker_becomes_the_spare():
    world = warmed_up("nested", workers=4, tolerance=1, spares=1)
    sleeper, spare = world.holder(2), world.processes[-1]
    old_stream = sleeper.stream
    sleeper.freeze()
    world.play_round()
    old_stream.close()
    assert world.play_round().layer == 1  # while the spare loads
    world.run(1)
    sleeper.thaw()
    world.start_round()
    forged = [m.Progress(world.round), m.Result(world.round, 1, np.ones(3))]
    assert world.coordinator.reports_arrived(old_stream.member, forged, world.now) == []
    assert world.finish_round().layer == 0
    world.run(5)
    assert world.holder(2) is spare
    assert sleeper.stream.member.slot is None


def test_a_worker_that_came_before_the_job_is_told_when_it_is_a_spare():
    job, coordinator = World("nested", 2, 1).job, Coordinator()
    members = [coordinator.worker_joined(m.Join(name, name), 0)[0] for name in "abc"]
    sent = [(i.member, type(i.order)) for i in coordinator.job_changed(job, 0) if isinstance(i, Send)]
    assert sent == list(zip(members, [m.Grant, m.Grant, m.Standby], strict=True))


def test_after_a_restart_of_the_main_node_nobody_downloads_again():
    world = warmed_up("nested", spares=2)
    holders, downloads = [world.holder(slot) for slot in range(8)], world.counts["downloads"]
    for holder in holders:
        holder.latency_s = 0.3  # the spares are back first
    world.restart_main_node()
    world.play_round()
    assert [world.holder(slot) for slot in range(8)] == holders
    assert world.counts["downloads"] == downloads


def test_a_result_that_nobody_asked_for_is_ignored():
    world = warmed_up("nested")
    world.start_round()
    world.holder(0).stream.to_main(
        [m.Result(world.round, 1, np.ones(3)), m.Result(world.round + 1, 1, np.ones(3))]
    )
    assert world.finish_round().layer == 0


@pytest.mark.parametrize("name", ["nested", "cover"])
def test_256_workers_with_15_of_them_dead(name):
    world = World(name, 256, 15, Faults(0.01, 25.0))
    world.run(1)
    for slot in range(100, 115):
        world.kill(world.holder(slot))
    assert world.play_round().layer == 15
