"""Whole fits on the simulated cluster, with real rows and the real kernel."""

import contextlib
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nestcore import messages as m
from nestcore.batch import Batch
from nestcore.delays import Faults
from nestcore.errors import RunError
from nestcore.moments import Moments
from nestcore.queries import abilities, task_for
from nestgrad.mainnode.cluster.instructions import Deliver
from nestgrad.mainnode.fit.fitting import OpenJob
from nestgrad.mainnode.fit.verified_fit import verifying
from nestgrad.mainnode.position import Position
from nestgrad.mainnode.settings import Settings
from nestgrad.mainnode.statistics.inference import infer
from nestgrad.mainnode.statistics.tuning import Search, tune
from tests.mainnode.cluster.simulator import World
from tests.mainnode.optimisers.awkward import awkward_table
from tests.mainnode.optimisers.in_process import plain_rows

SCHEMES = ("nested", "cover", "fixed", "pool")


class Fitting(World):
    """Stands in for the server. Each worker cuts its rows in its own way, and so rounds in its own way."""

    def __init__(self, X, y, weights=None, scheme="nested", tolerance=2, family="logistic", **settings):
        super().__init__(scheme, 4, tolerance)
        self.settings = Settings(4, tolerance, scheme, family=family, **{"verify": "final"} | settings)
        classes = int(y.max()) + 1 if family == "logistic" else 0
        self.rows = Batch(
            X, y.astype(np.int32 if classes else float), weights, folds=np.arange(len(y), dtype=np.int32) % 3
        )
        self.problem = self.settings.make_family().problem(X.shape[1], classes)
        edges = np.linspace(0, len(y), 9).astype(int).tolist()
        chunks = tuple(m.Chunk(str(i), 1, edges[i + 1] - edges[i], edges[i]) for i in range(8))
        self.job = replace(self.job, chunks=chunks, problem=self.problem)
        self.restart_main_node()
        moments = Moments(X.shape[1])
        moments.add(self.rows)
        self.reads = 0
        self.dataset = SimpleNamespace(
            chunks=chunks, rows=len(y), features=X.shape[1], classes=classes, moments=moments, read=self.read
        )
        for number, process in enumerate(self.processes):
            process.task = lambda chunks, step=7 + 10 * number: self.task(chunks, self.rows, step)
        for process in self.processes:
            process.abilities |= abilities()
            process.connect()

    def read(self, start, stop):
        self.reads += 1
        return [self.rows.between(start, stop)]

    def task(self, chunks, rows, step=10**9):
        start, stop = chunks[0].first_row, chunks[-1].first_row + chunks[-1].rows
        batches = [rows.between(at, min(stop, at + step)) for at in range(start, stop, step)]
        return task_for(self.problem, chunks, batches)

    def distort(self, change):
        """Worker 1 reports `change(true sum, assign)`."""

        def task(chunks):
            honest = self.task(chunks, self.rows)
            return lambda assign: iter([change(list(honest(assign))[-1], assign)])

        self.processes[1].task = task

    def execute(self, instructions):
        super().execute([one for one in instructions if not isinstance(one, Deliver)])
        self.ending = next((one.outcome for one in instructions if isinstance(one, Deliver)), self.ending)

    def run_round(self, number, theta, waiting, query):
        self.ending = None
        self.execute(self.coordinator.round_requested(number, theta, query, self.now))
        if isinstance(outcome := self.finish_round(), Exception):
            raise outcome
        return outcome

    def expel(self, claim, reason):
        self.execute(self.coordinator.worker_found_wrong(claim, reason, self.now))

    def _opened(self):
        self.run(1)
        self.open = OpenJob(self, self.dataset, self.problem, [], Position(), self.settings)
        return self.open

    def fit(self):
        return self._opened().fit(self.settings)

    def tune(self):
        return tune(self._opened(), self.settings, Search.of(self.settings))[0]


def assert_true_optimum(fit, X, y, **settings):
    honest = Fitting(X, y, verify="off", **settings).fit()
    assert fit.converged, fit.reason
    assert fit.objective == pytest.approx(honest.objective, rel=1e-8)
    assert fit.coef == pytest.approx(honest.coef, abs=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "settings", [{}, {"optimizer": "lbfgs"}, {"l1_ratio": 0.5}, {"C": math.inf}], ids=str
)
def test_final_adds_at_most_three_rounds_to_a_healthy_fit(scheme, settings):
    X, y = plain_rows()
    plain = Fitting(X, y, None, scheme, 1, verify="off", **settings).fit()
    world = Fitting(X, y, None, scheme, 1, **settings)
    fit = world.fit()
    assert fit.converged
    assert 1 <= fit.position.rounds - plain.position.rounds <= 3
    assert (plain.position.verified, fit.position.verified, world.reads) == (0, 1, 0)
    assert not world.open.verification_warnings


def test_a_wide_fit_and_each_candidate_of_a_tuning_get_at_most_three_more_rounds():
    def added(run, X, y, **settings):
        worlds = [Fitting(X, y, verify=verify, **settings) for verify in ("off", "final")]
        for world in worlds:
            run(world)
        assert worlds[1].open.position.verified == 1
        return worlds[1].open.position.rounds - worlds[0].open.position.rounds

    assert added(Fitting.fit, *plain_rows(100, 3500), C=0.01) <= 3
    assert added(Fitting.tune, *plain_rows(), Cs=(0.01, 0.1, 1.0, 10.0), folds=3) <= 3 * 4


def test_a_liar_changes_no_score_of_a_tuning():
    settings = {"Cs": (0.01, 1.0), "folds": 3}
    world = Fitting(*plain_rows(), **settings)
    world.distort(lambda total, assign: total * (1 if assign.query.verified else 1.2))
    assert world.tune().scores == pytest.approx(Fitting(*plain_rows(), **settings).tune().scores, rel=1e-5)


def test_a_fixed_number_of_steps_stays_as_it_is():
    X, y = plain_rows()
    settings = {"optimizer": "gd", "learning_rate": 0.1, "tol": 0.0, "max_iter": 7}
    plain, fit = Fitting(X, y, verify="off", **settings).fit(), Fitting(X, y, **settings).fit()
    assert fit.theta == pytest.approx(plain.theta, rel=1e-9)
    assert fit.position.rounds <= plain.position.rounds + 1
    assert fit.position.verified == 1


def _corrupt(world):
    world.processes[1].faults = Faults(0.01, corrupt_prob=1)


def _one_in_a_million(world):
    world.distort(lambda total, assign: total * (1 + 1e-6))


def _rotted(world):
    features = world.rows.features.copy()
    features.view(np.int64)[::40, 2] ^= 1 << 48  # one bit in some cells
    world.processes[1].task = lambda chunks: world.task(chunks, replace(world.rows, features=features))


def _garbage(world):
    rng = np.random.default_rng(0)
    world.distort(lambda total, assign: rng.standard_normal(len(total)) * 1e3)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("verify", ["final", "every"])
@pytest.mark.parametrize("fault", [_corrupt, _one_in_a_million, _rotted, _garbage])
def test_a_wrong_worker_is_named_and_the_fit_reaches_the_true_optimum(scheme, verify, fault):
    X, y = plain_rows()
    world = Fitting(X, y, None, scheme, verify=verify, max_iter=50)
    fault(world)
    fit, name = world.fit(), world.processes[1].identity
    assert_true_optimum(fit, X, y)
    assert (fit.position.wrong_workers, fit.position.verified) == ((name,), 1)
    assert world.open.verification_warnings == [f"{name} returned wrong sums, and had to be expelled"]


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs", "nesterov"])
@pytest.mark.parametrize("lie", ["other labels", "wrong gradient"])
def test_a_worker_that_lies_except_when_it_is_checked_gains_nothing(optimizer, lie):
    X, y = plain_rows()

    def fit(verify):
        world = Fitting(X, y, optimizer=optimizer, verify=verify, max_iter=300)
        flipped = replace(world.rows, labels=1 - world.rows.labels)

        def task(chunks):
            honest, false = world.task(chunks, world.rows), world.task(chunks, flipped)
            return lambda assign: (honest if assign.query.verified else false)(assign)

        world.processes[1].task = task
        if lie == "wrong gradient":
            world.distort(
                lambda total, assign: total + (np.arange(len(total)) == 0) * 5 * (not assign.query.verified)
            )
        return world.fit()

    assert np.abs(fit("off").coef - fit("final").coef).max() > 0.01
    assert_true_optimum(fit("final"), X, y)


def test_a_lie_about_a_column_in_tiny_units_is_caught():
    X, y = plain_rows()
    X[:, 0] *= 1e-6
    world = Fitting(X, y, C=math.inf, verify="every")
    world.distort(lambda total, assign: total * np.where(np.arange(len(total)) == 0, 1.01, 1))
    assert world.fit().position.wrong_workers == (world.processes[1].identity,)


def test_rows_with_one_live_holder_are_reported():
    world = Fitting(*plain_rows(), tolerance=1)
    world.kill(world.processes[3])
    fit = world.fit()
    assert (fit.converged, fit.position.verified) == (True, 0.5)
    assert "over 50% of the rows are not verified: no second holder" in world.open.verification_warnings[0]


def test_tolerance_0_costs_no_round_and_says_why_nothing_is_verified():
    world = Fitting(*plain_rows(), tolerance=0)
    assert (
        world.fit().position.rounds == Fitting(*plain_rows(), tolerance=0, verify="off").fit().position.rounds
    )
    assert "100% of the rows are not verified: at tolerance 0" in world.open.verification_warnings[0]


@pytest.mark.parametrize("seed", [*range(24), 225])
def test_honest_workers_are_not_accused_on_awkward_tables(seed):
    table, settings, _ = awkward_table(seed)
    world = Fitting(**table, **settings, scheme="cover", verify="every", max_iter=30)
    theta = world.fit().theta
    with contextlib.suppress(RunError):  # some columns are too nearly dependent
        infer(
            verifying(world.open.ask),
            theta,
            replace(world.settings, standard_errors=True, covariance="robust"),
        )
    assert (world.open.position.wrong_workers, world.open.position.verified) == ((), 1)


def test_an_exponential_that_is_off_in_its_last_digit_accuses_nobody():
    X, _ = plain_rows()
    world = Fitting(X, np.ones(len(X)), family="poisson")
    nudged = replace(world.rows, offsets=np.full(len(X), 2.0**-52))
    world.processes[1].task = lambda chunks: world.task(chunks, nudged)
    job = world._opened()
    verifying(job.ask)(np.full((6, 1), 1e-13), m.GRADIENT)
    assert (job.position.wrong_workers, job.position.verified, world.reads > 0) == ((), 1, True)


def test_a_perfect_fit_is_confirmed_without_the_main_node_reading_a_row():
    X, _ = plain_rows()
    world = Fitting(X, X @ np.arange(5.0) + 0.3, family="gaussian", C=math.inf, verify="every")
    position = world.fit().position
    assert (position.wrong_workers, position.verified, world.reads) == ((), 1, 0)
    assert world.counts["Terminate"] > 8 * position.rounds  # some sums were nothing but rounding
