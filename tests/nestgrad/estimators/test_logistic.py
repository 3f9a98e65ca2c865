import asyncio
import gc
import pickle
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_iris, make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

from nestgrad import Cluster, CodedLogisticRegression, Faults, InputError, RunError
from nestgrad.estimators import base
from tests.support import NESTGRAD, wait_until

pytestmark = pytest.mark.xdist_group("estimator")


def problem(classes=2):
    return make_classification(150, 8, n_informative=4, n_classes=classes, random_state=0, shift=1.0)


def descendants():
    return {child.pid for child in psutil.Process().children(recursive=True)}


def test_passes_the_estimator_checks(cluster, passes_the_checks):
    assert passes_the_checks(CodedLogisticRegression(cluster=cluster))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"C": np.inf},
        {"C": 0.05, "l1_ratio": 1.0},
        {"C": 0.05, "l1_ratio": 0.5},
        {"fit_intercept": False},
        {"class_weight": "balanced"},
        {"class_weight": {0: 5.0}},
    ],
    ids=str,
)
def test_gives_the_model_that_scikit_learn_gives(cluster, classes, parameters):
    X, y = problem(classes)
    weights = np.random.default_rng(0).uniform(0, 2, len(y))
    solver = "saga" if "l1_ratio" in parameters else "lbfgs"
    theirs = LogisticRegression(solver=solver, tol=1e-11, max_iter=50_000, random_state=0, **parameters)
    theirs.fit(X, y, weights)
    ours = CodedLogisticRegression(cluster=cluster, **parameters).fit(X, y, weights)
    assert ours.converged_
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=2e-5)
    if parameters.get("C") != np.inf:  # without a penalty, redundant features leave the coefficients open
        np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
        np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4)


@pytest.mark.parametrize("solver", ["gd", "nesterov"])
@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_every_solver_reaches_the_same_optimum(cluster, solver, l1_ratio):
    X, y = problem()
    expected = CodedLogisticRegression(cluster=cluster, C=0.1, l1_ratio=l1_ratio).fit(X, y)
    model = clone(expected).set_params(solver=solver).fit(X, y)
    assert model.converged_
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-9)
    np.testing.assert_array_equal(model.coef_ == 0, expected.coef_ == 0)


def test_unscaled_data_converges_in_few_rounds_and_to_a_tight_tolerance(cluster):
    X, y = load_breast_cancer(return_X_y=True)
    model = CodedLogisticRegression(cluster=cluster).fit(X, y)
    assert model.objective_ == pytest.approx(0.0945423747, rel=1e-6)
    assert model.n_rounds_ <= 20
    assert model.set_params(tol=1e-12).fit(X, y).converged_


def test_timestamps_and_constant_columns_do_no_harm(cluster):
    X, y = problem()
    plain = CodedLogisticRegression(cluster=cluster, C=np.inf).fit(X, y)
    awkward = np.column_stack([X[:, :-1], 1.7e9 + 1e4 * X[:, -1], np.full(len(y), 0.1), np.zeros(len(y))])
    model = clone(plain).fit(awkward, y)
    assert model.converged_
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-8)


def test_sparse_matrices_and_data_frames_give_the_model_of_the_array(cluster):
    X, y = problem()
    X[X < 1] = 0
    names, labels = [f"x{k}" for k in range(8)], np.array(["no", "yes"])[y]
    model = CodedLogisticRegression(cluster=cluster)
    expected = clone(model).fit(X, y).coef_
    np.testing.assert_allclose(clone(model).fit(sparse.coo_matrix(X), y).coef_, expected, atol=1e-5)
    model.fit(pd.DataFrame(X, columns=names), pd.Series(labels))
    np.testing.assert_allclose(model.coef_, expected, atol=1e-5)
    assert list(model.feature_names_in_) == names
    assert set(model.predict(pd.DataFrame(X, columns=names))) == {"no", "yes"}


def test_a_search_runs_on_the_same_processes_throughout(cluster):
    X, y = load_iris(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), CodedLogisticRegression(cluster=cluster))
    pipeline.fit(X, y)
    before = descendants()
    grid = {"codedlogisticregression__C": [1e-3, 10.0], "codedlogisticregression__workers": [2, 3]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, y)
    assert search.best_params_["codedlogisticregression__C"] == 10.0
    assert descendants() == before


def test_threads_take_turns_on_one_cluster(cluster):
    X, y = problem()
    models = [CodedLogisticRegression(cluster=cluster, C=C) for C in (0.01, 0.1, 1.0)]
    expected = [clone(model).fit(X, y).objective_ for model in models]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda model: model.fit(X, y).objective_, models)) == pytest.approx(expected)


def test_overlapping_fits_give_the_caller_its_blas_threads_back(cluster, monkeypatch):
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    fit_model, during = base.fit_model, []

    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    def overlapping(*arguments):
        began, wait_for = (second_began, first_ended) if first_began.is_set() else (first_began, second_began)
        during.append(blas_threads())
        began.set()
        assert wait_for.wait(60)
        return fit_model(*arguments)

    monkeypatch.setattr(base, "fit_model", overlapping)
    with threadpool_limits(limits=None), ThreadPoolExecutor(2) as pool:  # restores the limits of the tests
        with ThreadPoolExecutor(1) as passing:  # a thread that lives on would keep the limits to itself
            passing.submit(threadpool_limits, 2, "blas").result()
        first = pool.submit(CodedLogisticRegression(cluster=cluster).fit, *problem())
        first.add_done_callback(lambda _: first_ended.set())
        assert first_began.wait(60)
        second = pool.submit(CodedLogisticRegression(workers=1).fit, *problem())
        assert first.result().objective_ == pytest.approx(second.result().objective_)
        assert (during, blas_threads()) == ([{1}, {1}], {2})


@pytest.mark.parametrize("class_weight", [None, "balanced", {2: 0}], ids=str)
def test_a_class_without_weight_is_refused(cluster, class_weight):
    X, y = problem(3)
    weights = None if isinstance(class_weight, dict) else y != 2
    with pytest.raises(InputError, match="class 2 have a total weight of zero"):
        CodedLogisticRegression(cluster=cluster, class_weight=class_weight).fit(X, y, weights)


@pytest.mark.parametrize("l1_ratio", [0.5, 1])
def test_select_from_model_keeps_the_features_that_it_keeps_for_scikit_learn(cluster, l1_ratio):
    ours = CodedLogisticRegression(cluster=cluster, C=0.3, l1_ratio=l1_ratio)
    theirs = LogisticRegression(C=0.3, l1_ratio=l1_ratio, solver="saga", tol=1e-9, max_iter=50_000)
    selected, expected = (SelectFromModel(model).fit(*problem()) for model in (ours, theirs))
    assert selected.threshold_ == pytest.approx(expected.threshold_, rel=1e-4)
    np.testing.assert_array_equal(selected.get_support(), expected.get_support())
    assert clone(ours).set_params(l1_ratio=0).penalty == "auto"


def test_an_offset_takes_the_place_of_a_known_coefficient(cluster):
    X, y = problem()
    X = X[:, :3]
    whole = CodedLogisticRegression(cluster=cluster, C=np.inf).fit(X, y)
    offset = X[:, 0] * whole.coef_[0, 0]
    rest = clone(whole).fit(X[:, 1:], y, offset=offset)
    np.testing.assert_allclose(rest.predict_proba(X[:, 1:], offset), whole.predict_proba(X), atol=1e-6)
    with pytest.raises(InputError, match="second of two classes"):
        rest.fit(*problem(3), offset=offset)


def test_a_warm_start_at_the_optimum_takes_one_round(cluster):
    model = CodedLogisticRegression(cluster=cluster, warm_start=True).fit(*problem(3))
    assert model.n_rounds_ > 3
    assert model.fit(*problem(3)).n_rounds_ == 1


def test_says_when_it_has_not_converged_or_has_diverged(cluster):
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        assert not CodedLogisticRegression(cluster=cluster, max_iter=2).fit(*problem()).converged_
    with pytest.raises(RunError, match=r"diverged.*learning_rate"):
        CodedLogisticRegression(cluster=cluster, solver="gd", learning_rate=1e9).fit(*problem())


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"tolerance": 3}, "tolerance must be from 0 to 2"),
        ({"workers": 4}, "the cluster has only 3"),
        ({"C": "1"}, "C cannot be '1'"),
        ({"solver": "saga"}, "solver must be one of"),
        ({"penalty": "l2", "l1_ratio": 0.5}, "contradicts"),
    ],
)
def test_bad_parameters_are_named_as_the_user_wrote_them(cluster, parameters, message):
    with pytest.raises(InputError, match=message):
        CodedLogisticRegression(cluster=cluster, **parameters).fit(*problem())


def test_fits_inside_a_running_event_loop_and_leaves_no_process():
    async def cell():
        return CodedLogisticRegression(workers=2).fit(*problem())

    gc.collect()
    before = descendants()
    assert asyncio.run(cell()).converged_
    assert descendants() == before


def test_a_forgotten_cluster_stops_its_workers():
    before = descendants()
    model = CodedLogisticRegression(cluster=Cluster(3, faults=Faults(crash_prob=0.05))).fit(*problem())
    assert model.converged_
    assert descendants() - before
    del model
    gc.collect()
    wait_until(lambda: not descendants() - before, "the workers to stop")


def test_waits_for_remote_workers_and_sends_them_home(monkeypatch):
    monkeypatch.setenv("NESTGRAD_TOKEN", "not-for-pickles")
    with Cluster(2, listen="127.0.0.1:0") as remote:
        # With any tolerance, the fit could be over before the second worker has joined.
        model = CodedLogisticRegression(cluster=remote, tolerance=0, wait_timeout=0.1)
        with pytest.raises(RunError, match="vacant slots 0, 1"):
            model.fit(*problem())
        command = [NESTGRAD, "worker", "--connect", remote.address, "--connect-timeout", "20"]
        workers = [subprocess.Popen(command) for _ in range(2)]
        assert model.set_params(wait_timeout=60).fit(*problem()).converged_
        assert b"not-for-pickles" not in pickle.dumps(model)
    assert [worker.wait(30) for worker in workers] == [0, 0]
