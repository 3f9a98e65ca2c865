"""Verifying rounds in the simulator, which checks every sum that the referee has settled."""

import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from nestcore import messages as m
from nestcore.delays import Faults
from nestgrad.mainnode.cluster.instructions import Deliver
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.cluster.verifying_round import GRACE_S
from nestgrad.mainnode.fit.referee import Referee
from tests.mainnode.cluster.simulator import ABILITIES, Process, World, strike, sum_of

SCHEMES = ("nested", "cover", "fixed", "pool")
CORRUPT = Faults(delay_shift=0.01, corrupt_prob=1)


class VerifiedWorld(World):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.query, self.refereed = m.Query(verified=True), 0
        self.job = replace(self.job, chunks=tuple(replace(chunk, rows=1) for chunk in self.job.chunks))
        self.restart_main_node()
        self.referee = Referee(self, len(self.job.chunks), self.expel)

    def over(self, chunks, assigns):
        self.refereed += 1
        return [sum_of(tuple(chunk.key for chunk in chunks)) * assign.theta[0, 0] for assign in assigns]

    def expel(self, claim, reason):
        self.convictions.append((claim, reason))

    def execute(self, instructions):
        self.convictions = convictions = []
        for one in instructions:
            if isinstance(one, Deliver) and isinstance(one.outcome, DecodedRound):
                self.referee.forget()
                one.outcome = self.referee.settle(one.outcome)
        super().execute(instructions)
        for claim, reason in convictions:
            super().execute(self.coordinator.worker_found_wrong(claim, reason, self.now))


def ready(name, workers=4, tolerance=1, **options):
    world = VerifiedWorld(name, workers, tolerance, **options)
    world.run(1)
    return world


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(("workers", "tolerance"), [(2, 1), (5, 1), (8, 3)])
def test_a_healthy_round_confirms_every_row_in_the_time_of_two_tasks(name, workers, tolerance):
    world = ready(name, workers, tolerance)
    assert world.play_round().latency_s < 0.05
    assert (world.referee.confirmed, world.refereed) == (1, 0)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("tolerance", [1, 2])
def test_a_wrong_worker_is_named_and_stays_out_and_the_sum_is_right(name, tolerance):
    world = ready(name, 4, tolerance)
    liar = world.holder(2)
    liar.faults = CORRUPT
    world.play_round()
    assert (world.referee.wrong_workers, world.referee.confirmed) == ([liar.identity], 1)
    assert any(text.startswith(f"{liar.identity} in slot 2 is wrong") for text in world.announcements)
    world.run(5)  # in which it dials again and again
    assert liar.identity not in world.coordinator.membership.members
    world.play_round()
    assert world.referee.confirmed == (0.5 if tolerance == 1 and name != "pool" else 1)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("doom", [Process.freeze, Process.hang])
def test_a_straggler_is_waited_for_briefly_and_only_once(name, doom):
    world = ready(name)
    doom(world.holder(1))
    assert GRACE_S < world.play_round().latency_s < GRACE_S + 0.2
    assert world.referee.confirmed == 0.5
    assert "no second holder answered in time" in world.referee.causes
    assert world.play_round().latency_s < 0.2


@pytest.mark.parametrize("name", SCHEMES)
def test_a_third_holder_stands_in_for_a_straggler(name):
    world = ready(name, 5, 2)
    world.holder(1).freeze()
    assert world.play_round().latency_s < 0.2
    assert world.referee.confirmed == 1


@pytest.mark.parametrize("name", SCHEMES)
def test_the_first_round_waits_for_copies_that_are_still_loading(name):
    world = VerifiedWorld(name, 4, 1, chunks=4, load_s=20.0)
    world.play_round()
    assert world.referee.confirmed == 1


@pytest.mark.parametrize("name", ["cover", "pool"])
def test_a_copy_that_never_loads_and_a_worker_that_never_comes_delay_it_only_once(name):
    world = VerifiedWorld(name, 5, 1, chunks=5)
    world.kill(world.processes[0])
    world.run(1, until=lambda: world.processes[2].wanted)
    world.processes[2].load_s = 1e9  # its own rows are on their way already
    assert world.play_round(within_s=2 * GRACE_S)
    assert world.now > GRACE_S
    world.play_round(within_s=0.2)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(("earlier", "confirmed"), [([0], 1), ([0, 1, 2, 3], 0)])
def test_workers_of_an_earlier_release_confirm_only_those_of_this_one(name, earlier, confirmed):
    world = VerifiedWorld(name, 4, 1)
    for index in earlier:
        world.kill(world.processes[index])
        world.processes[index] = Process(world, abilities=ABILITIES - {"verify"})
    world.run(3)
    world.play_round()
    assert (world.referee.confirmed, world.refereed) == (confirmed, 0)
    assert confirmed or "of an earlier release" in world.referee.causes


def test_a_worker_of_an_earlier_release_is_overruled_and_not_accused():
    world = VerifiedWorld("nested", 2, 1)
    world.kill(world.processes[0])
    world.processes[0] = Process(world, abilities=ABILITIES - {"verify"})
    world.processes[0].faults = CORRUPT
    world.run(1)
    world.play_round()
    assert (world.refereed > 0, world.referee.wrong_workers) == (True, [])


def test_when_both_holders_are_wrong_the_sum_is_right_and_nobody_is_accused():
    world = ready("nested", 2, 1, faults=CORRUPT)
    world.play_round()
    assert (world.referee.wrong_workers, world.referee.confirmed) == ([], 0)
    assert "took its own sum" in world.referee.causes


def test_the_lone_word_of_a_worker_that_was_caught_in_the_same_round_is_not_taken():
    world = ready("nested")
    world.holder(1).faults = CORRUPT
    world.holder(2).freeze()
    world.play_round()
    assert world.referee.wrong_workers == [world.processes[1].identity]


@pytest.mark.parametrize("claim", [None, 1e6])
def test_a_liar_gains_nothing_by_claiming_an_overflow_or_much_rounding(claim):
    world = VerifiedWorld("cover", 3, 1)
    liar = world.processes[0]

    def task(chunks):
        def steps(assign):
            factor = np.inf if claim is None else claim if assign.perturbation else 1.001
            yield factor * sum_of(tuple(chunk.key for chunk in chunks))

        return steps

    liar.task = task
    world.play_round()
    assert world.referee.wrong_workers == [liar.identity]


def play(seed, seen):
    """With a liar, other faults are left out: one that is a row's only holder cannot be caught."""
    rng = random.Random(seed)
    name, workers = rng.choice(SCHEMES), rng.choice([2, 3, 4, 5, 8])
    tolerance, has_liar = rng.randrange(1, min(workers, 4)), rng.random() < 0.2
    faults = Faults(0.005, 100.0, fail_prob=rng.choice([0, 0.3]), crash_prob=rng.choice([0, 0, 0.1]))
    faults = Faults(0.005, 100.0) if has_liar else faults
    chunks = rng.choice([3, 13, 2 * workers])
    world = VerifiedWorld(name, workers, tolerance, faults, rng.choice([0, 1]), chunks=chunks)
    victims = list(range(len(world.processes)))
    rng.shuffle(victims)
    liar = world.processes[victims[0]]
    if has_liar:
        liar.faults = replace(faults, corrupt_prob=0.5)
    for _ in range(0 if has_liar else rng.randint(0, tolerance)):
        doom = rng.choice([world.kill, Process.freeze, Process.hang])
        world.after(rng.uniform(0, 0.15), lambda i=victims.pop(), doom=doom: doom(world.processes[i]))  # noqa: B008
    for _ in range(3):
        for _ in range(0 if has_liar else rng.randint(0, 2)):
            world.after(rng.uniform(0, 0.06), strike, world, rng, victims)
        world.query = m.Query(verified=has_liar or rng.random() < 0.8)
        assert isinstance(world.play_round(), DecodedRound)
        seen.update(unconfirmed=world.referee.confirmed < 1)
    assert world.referee.wrong_workers in ([], [liar.identity] * has_liar)
    seen.update(caught=len(world.referee.wrong_workers))


def test_on_random_schedules_every_sum_is_right_every_round_ends_and_only_liars_are_accused():
    seen = Counter()
    for seed in range(600):
        try:
            play(seed, seen)
        except Exception as error:
            error.add_note(f"replay with play({seed}, Counter())")
            raise
    assert min(seen["caught"], seen["unconfirmed"]) > 50
