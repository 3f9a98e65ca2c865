"""Fits on real workers, of which some are slow or silent in every round."""

import math

import numpy as np
import pytest
from scipy import sparse

from nestcore.delays import Faults
from nestcore.queries.hessian import HessianSums, hessian_query
from nestcore.schemes import SCHEMES
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import serving
from nestgrad.mainnode.fit.fitting import fit, open_job
from nestgrad.mainnode.loading.arrays import load_arrays
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.settings import Settings
from tests.mainnode.optimisers.in_process import Table, plain_rows

pytestmark = pytest.mark.xdist_group("fitting")


class Rounds(Observer):
    def __init__(self):
        self.outcomes = []

    def round_ended(self, outcome, point, started_at):
        self.outcomes.append(outcome)


@pytest.fixture(scope="module")
def server():
    with serving(Fleet(3, Faults(delay_rate=200.0, fail_prob=0.1))) as server:
        yield server


def timestamps():
    X, y = plain_rows(300, 3)
    start = 1.7e9 + 1e5 * X[:, 0]
    return np.column_stack([start, start + X[:, 1], X[:, 2]]), y.astype(np.int32)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_hessians_travel_under_every_scheme(server, scheme):
    (X, y), rounds = timestamps(), Rounds()
    with load_arrays(X, y, 2, server.data) as dataset:
        result = fit(server, dataset, Settings(3, SCHEMES[scheme].tolerance_for(1), scheme), [rounds])
    assert result.converged
    assert result.objective == pytest.approx(Table(X, y).fit().objective, abs=1e-10)
    assert [outcome.round for outcome in rounds.outcomes] == list(range(1, result.position.rounds + 1))
    assert {"centred", "mixed"} <= set(rounds.outcomes[-1].query.arrays)


def test_a_wide_model_is_confirmed_by_the_workers(server):
    X, y = plain_rows(300, 3)
    X = sparse.hstack([X, sparse.csr_array((300, 5000))], format="csr")
    rounds = Rounds()
    with load_arrays(X, y.astype(np.int32), 2, server.data) as dataset:
        result = fit(server, dataset, Settings(3, 1, C=math.inf), [rounds])
    assert result.converged
    assert {outcome.query.kind for outcome in rounds.outcomes} == {"gradient", "diagonal", "product"}


def test_one_job_runs_several_fits_and_other_queries(server):
    (X, y), rounds, settings = plain_rows(), Rounds(), Settings(3, 1)
    with (
        load_arrays(X, y.astype(np.int32), 2, server.data) as dataset,
        open_job(server, dataset, settings, [rounds]) as job,
    ):
        first = job.fit(settings)
        second = job.fit(Settings(3, 1, C=2.0), first)
        answer = job.ask(second.theta, hessian_query(second.theta.shape))
    assert second.objective == pytest.approx(Table(X, y).fit(C=2.0).objective, abs=1e-12)
    assert HessianSums.from_answer(answer, second.theta.shape).squares[-1] == pytest.approx(len(y))
    assert (
        first.position.rounds < second.position.rounds == job.position.rounds - 1 == len(rounds.outcomes) - 1
    )
