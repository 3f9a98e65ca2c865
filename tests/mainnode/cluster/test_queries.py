"""Rounds that ask for different things, and rounds that fail."""

import numpy as np
import pytest

from nestcore import messages as m
from nestcore.delays import Faults
from nestcore.errors import InputError, QueryError, TemporaryError, UnsupportedError
from nestcore.schemes import SCHEMES
from nestgrad.mainnode.cluster.placement import cut
from tests.mainnode.cluster.simulator import Process, World, warmed_up

HESSIAN = m.Query("hessian", 3)


def test_patience_is_learnt_for_each_kind_of_query():
    world, retries = warmed_up("uncoded", 3, 0, wait_s=10), []
    for query, delay_s in 4 * [*20 * [(m.GRADIENT, 0.01)], (HESSIAN, 100)]:
        world.query = query
        for process in world.processes:
            process.faults = Faults(delay_shift=delay_s)
        outcome = world.play_round()
        assert (outcome.query, outcome.theta[0, 0]) == (query, world.round)
        retries.append(outcome.retries)
    assert sum(retries[21:]) == 0


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("same_number", [False, True])
def test_a_failing_task_is_reported_once_and_the_job_goes_on(name, same_number):
    def fail(process, assign):
        raise QueryError("division by zero")

    world = warmed_up(name, 4, 1)
    world.in_task, healthy = fail, world.in_task
    error = world.play_round()
    assert isinstance(error, QueryError)
    assert str(error).endswith(": division by zero")
    world.run(1)  # the simulator refuses a second delivery
    world.in_task, world.round = healthy, world.round - same_number
    assert world.play_round().round == world.round
    assert world.counts["expelled"] == 0


@pytest.mark.parametrize("mid_round", [False, True])
def test_a_released_worker_is_never_sent_a_query_that_it_does_not_know(mid_round):
    def refuse(process, assign):
        assert process.abilities or assign.query is m.GRADIENT

    world = warmed_up("nested", 3, 1, faults=Faults(delay_shift=1))
    world.kill(world.holder(0))
    world.after(0.5 if mid_round else 0.01, Process, world, "", frozenset())
    world.run(0 if mid_round else 1)
    world.query, world.in_task = HESSIAN, refuse
    error = world.play_round()
    assert isinstance(error, UnsupportedError)
    assert "query:hessian" in str(error)
    world.query = m.GRADIENT
    assert world.play_for(5)[-1].responders == [0, 1, 2]


def test_a_released_worker_is_refused_by_name_for_a_pool():
    world = World("pool", 2, 1)
    old = Process(world, abilities=frozenset())
    world.run(0.01)
    assert (
        f"refused {old.identity}: this job needs pool, which it lacks; upgrade its nestgrad"
        in world.announcements
    )


def fail_to_load(world, slot, cause):
    process = world.holder(slot)
    process.stream.to_main([m.Failure(cause, "the file changed", process.grant_id)])


def test_a_lasting_load_error_fails_the_round_although_the_others_could_finish():
    world = World("nested", 4, 1, load_s=1)
    world.after(0.5, fail_to_load, world, 2, "input")
    error = world.play_round()
    assert isinstance(error, InputError)
    assert str(error) == f"{world.holder(2).identity}: the file changed"


@pytest.mark.parametrize("failing", [1, 2])
def test_a_passing_load_error_matters_only_when_the_others_cannot_finish(failing):
    world = World("nested", 4, 1, load_s=1)
    for slot in range(failing):
        world.after(0.5, fail_to_load, world, slot, "temporary")
    assert isinstance(world.play_round(), TemporaryError) == (failing == 2)


@pytest.mark.parametrize(("chunks", "parts"), [(2048, 7), (256, 48), (3, 8), (8, 8)])
def test_tasks_are_runs_of_whole_chunks_balanced_by_rows(chunks, parts):
    rows = np.random.default_rng(0).integers(1, 100, chunks)
    given = [m.Chunk(str(index), 1, int(count)) for index, count in enumerate(rows)]
    runs = cut(given, parts)
    assert (len(runs), [chunk for run in runs for chunk in run]) == (parts, given)
    assert max(sum(chunk.rows for chunk in run) for run in runs) <= rows.sum() / parts + rows.max()


def spare_in_a_slot(name, **traits):
    """It helps a pool, or has taken the place of a worker that died."""
    world = warmed_up(name, 4, 1)
    spare = Process(world, **traits)
    world.run(1)
    if name != "pool":
        world.kill(world.holder(2))
        world.run(3)
    assert spare.slot == (4 if name == "pool" else 2)
    return world, spare


@pytest.mark.parametrize("name", ["pool", "nested"])
@pytest.mark.parametrize("cause", ["run", "input", "temporary"])
def test_a_spare_that_cannot_load_does_not_end_the_run(name, cause):
    world, spare = spare_in_a_slot(name)
    fail_to_load(world, spare.slot, cause)
    world.run(0.1)
    assert world.counts["expelled"] == 1
    assert world.play_round().round == world.round


@pytest.mark.parametrize("name", ["pool", "nested"])
def test_a_spare_that_does_not_know_a_query_sits_it_out(name):
    world, _ = spare_in_a_slot(name, abilities=m.SESSION_ABILITIES)
    world.query = HESSIAN
    assert world.play_round().query == HESSIAN
    assert "cannot answer this round" in "".join(world.announcements)


@pytest.mark.parametrize("name", ["pool", "nested"])
@pytest.mark.parametrize("others_fail", [False, True])
def test_a_query_fails_only_if_it_fails_on_others_than_a_spare(name, others_fail):
    def fail(process, assign):
        if others_fail or process is spare:
            raise QueryError("start each with --allow")

    world, spare = spare_in_a_slot(name)
    world.in_task = fail
    assert [isinstance(world.play_round(), QueryError) for _ in range(3)] == [others_fail] * 3


def test_a_spare_that_was_set_aside_is_asked_again_when_the_run_needs_it():
    world, spare = spare_in_a_slot("nested", abilities=m.SESSION_ABILITIES)
    world.query = HESSIAN
    world.play_round()
    world.kill(world.holder(1))
    world.run(3)
    assert isinstance(world.play_round(), UnsupportedError)
    world.query = m.GRADIENT
    assert world.play_round().round == world.round
    assert spare.slot in (1, 2)
