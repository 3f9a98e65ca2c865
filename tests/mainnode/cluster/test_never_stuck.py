"""Workers that hang, lag, crash for ever or load for long, in simulated time."""

import pytest

from nestcore.delays import Faults
from nestcore.schemes import SCHEMES
from nestgrad.mainnode.cluster.instructions import ShortageError
from tests.mainnode.cluster.simulator import Process, World, warmed_up

RINGS = [name for name, scheme in SCHEMES.items() if not scheme.pooled]
SECOND_TASKS = Faults(delay_shift=1)


@pytest.mark.parametrize("name", RINGS)
@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_slot_that_holds_a_round_up_gives_way_to_a_spare(name, from_the_start):
    world = (World if from_the_start else warmed_up)(name, 3, 0, spares=1, wait_s=10)
    world.run(1)
    hung, spare = world.holder(1), world.processes[-1]
    hung.hang()
    assert 5 <= world.play_round().latency_s < 7
    assert world.holder(1) is spare
    world.play_for(0.2)
    assert world.holder(1) is spare
    assert hung.stream.member.slot is None
    hung.faults = world.faults
    world.holder(2).hang()
    assert world.play_round().latency_s < 7
    assert world.holder(2) is hung


@pytest.mark.parametrize("name", RINGS)
def test_without_a_spare_the_slot_is_named_and_the_run_ends_on_time(name):
    world = warmed_up(name, 3, 0, wait_s=10)
    hung, started = world.holder(1), world.now
    hung.hang()
    error = world.play_round()
    assert isinstance(error, ShortageError)
    assert str(error) == f"gave up after 10 s of no progress in round 4, held up by slot 1 ({hung.identity})"
    assert world.now - started == pytest.approx(10, abs=0.1)
    assert f"slot 1 holds round 4 up: nothing from {hung.identity} for 5 s" in world.announcements


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("workers", [1, 3])
def test_a_round_on_which_every_worker_hangs_ends_the_run_despite_spares(name, workers):
    world = warmed_up(name, workers, 0, spares=2, wait_s=700)
    for process in world.processes:
        process.hang()
    assert isinstance(world.play_round(within_s=2500), ShortageError)


def test_a_pool_without_spares_copies_a_hung_workers_groups_and_is_held_up_once():
    world = warmed_up("pool", 4, 0, wait_s=10)
    world.holder(2).hang()
    assert world.play_round().latency_s < 7
    assert max(outcome.latency_s for outcome in world.play_for(0.1)) < 0.03


def test_a_worker_that_was_always_much_slower_is_not_taken_for_hung():
    world = World("uncoded", 3, 0, SECOND_TASKS, wait_s=100)
    world.processes[0].faults = Faults(delay_shift=60)
    world.play_round()
    named = world.counts["stalled"]
    world.play_for(600)
    assert (named, world.counts["stalled"]) == (1, 1)


def test_peers_with_no_rows_set_no_standard():
    world = World("uncoded", 4, 0, chunks=1, wait_s=10)
    world.run(1)
    next(process for process in world.processes if process.held).faults = Faults(delay_shift=300)
    assert world.play_round().latency_s > 300


@pytest.mark.parametrize("name", SCHEMES)
def test_a_lastingly_slow_worker_gives_way_and_no_round_waits_for_the_spare_to_load(name):
    world = warmed_up(name, 4, 1, faults=SECOND_TASKS, spares=1)
    slow, spare = world.holder(2), world.processes[-1]
    slow.faults, spare.load_s = Faults(delay_shift=3), 20 * world.load_s / 0.01
    outcomes = world.play_for(120)
    assert world.holder(2) is spare
    assert max(outcome.latency_s for outcome in outcomes) < 3.1
    assert not any(outcome.absent for outcome in outcomes)
    assert world.counts["relieved"] == 1


@pytest.mark.parametrize("name", SCHEMES)
def test_workers_that_crash_and_return_for_ever_end_the_run(name):
    world = World(name, 4, 1, Faults(0.2, crash_prob=0.99999), wait_s=5)
    assert "gave up after 5 s of workers coming and going" in str(world.play_round(within_s=9))


def test_one_worker_that_keeps_crashing_does_not_end_a_round_of_long_tasks():
    world = World("nested", 4, 1, Faults(delay_shift=100), wait_s=5)
    for second in range(1, 200, 2):
        world.after(second, lambda: world.kill(world.processes[0], restart_after_s=0.5))
    assert world.play_round().layer == 1


def test_loading_never_counts_against_the_timeout():
    world = World("uncoded", 2, 0, wait_s=10, load_s=100)
    world.after(90, world.kill, world.processes[0], 9)
    for second in (120, 140, 160, 180):
        world.after(second, lambda: world.processes[0].stream.close())
    assert world.play_round().responders == [0, 1]


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("tolerance", [0, 1])
def test_a_worker_that_hangs_while_it_loads_gives_way_to_a_spare(name, tolerance):
    world = World(name, 3, tolerance, spares=1, wait_s=10)
    hung, spare = world.processes[1], world.processes[-1]
    hung.load_s = 1e9
    world.play_round(within_s=31)
    world.play_for(31 - world.now + 1)
    assert (
        f"{hung.identity} has been loading for 30 s, far longer than any other worker" in world.announcements
    )
    assert world.holder(1) is spare


def test_a_pool_copies_the_groups_of_a_worker_that_hangs_while_it_loads():
    world = World("pool", 3, 0, wait_s=10)
    world.processes[1].load_s = 1e9
    assert world.play_round(within_s=31).responders == [0, 2]


@pytest.mark.parametrize("name", SCHEMES)
def test_a_worker_that_only_loads_slowly_is_named_and_then_takes_part(name):
    world = World(name, 3, 0, wait_s=10, faults=SECOND_TASKS)
    world.processes[1].load_s = 100 * world.load_s / 0.01
    assert 1 in world.play_for(150)[-1].responders
    assert world.counts["stalled"] == 1


def test_training_starts_once_every_worker_has_its_own_shard():
    world = World("nested", 4, 3, load_s=100)
    assert world.play_round().layer == 0
    assert world.now == pytest.approx(100, abs=0.1)
    world.kill(world.holder(0))
    assert world.play_round().layer == 1  # as soon as the second shards are there
    assert world.now == pytest.approx(200, abs=0.1)


def test_workers_of_a_larger_run_are_seated_at_once_when_it_resumes_with_fewer():
    world = warmed_up("nested", 4, 0, chunks=12)
    world.job = World("nested", 3, 0, chunks=12).job
    world.restart_main_node()
    started, downloads = world.now, world.counts["downloads"]
    world.play_round()
    assert world.now - started < 0.2
    assert world.counts["downloads"] - downloads < 12


def test_a_late_joiner_holds_nothing_up():
    world = World("cover", 4, 1)
    world.kill(world.processes.pop())
    assert world.play_round().absent == [3]
    assert world.now < 0.2
    world.processes.append(Process(world))
    assert world.play_for(0.1)[-1].absent == []
