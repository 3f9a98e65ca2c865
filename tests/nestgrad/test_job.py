"""A user's own function, summed on real workers."""

import importlib
import math
import os
import sys

import numpy as np
import pytest
from scipy import sparse

import nestgrad
from nestcore.schemes import SCHEMES

pytestmark = pytest.mark.xdist_group("job")

FUNCTIONS = """
import os, sys
import numpy as np

def squares(theta, X, y, seed):
    errors = X @ theta - y
    return (errors**2).sum() / 2, X.T @ errors

def mini_batch(theta, X, y, seed):
    chosen = np.random.default_rng(seed).random(len(y)) < 0.5
    return squares(theta, X[chosen], y[chosen], seed)

def counts(theta, X, y, seed):
    return X.shape[0], np.bincount(y, minlength=len(theta))

def moody(theta, X, y, seed):
    if theta[0] == 1:
        raise ValueError("no ones, please")
    if theta[0] == 2:
        sys.exit(3)
    if theta[0] == 3:
        X[0, 0] = 0
    if theta[0] == 4:
        return 1.0, theta[:1]
    return (np.inf if theta[0] == 5 else 1.0 * len(X)), theta

def unseeded(theta, X, y, seed):
    return np.random.default_rng().random(), theta

def personal(theta, X, y, seed):
    return os.getpid(), theta
"""
RNG = np.random.default_rng(0)
X, Y, THETA = RNG.standard_normal((1000, 3)), RNG.standard_normal(1000), RNG.standard_normal(3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    (folder / "users_own.py").write_text(FUNCTIONS)
    return folder


@pytest.fixture(scope="module")
def cluster(folder):
    """The path grows only after the workers have started."""
    with nestgrad.Cluster(4, faults=nestgrad.Faults(delay_rate=500)) as cluster:
        sys.path.append(str(folder))
        yield cluster
        sys.path.remove(str(folder))


def assert_sums_squares(job, X=X, y=Y, theta=THETA):
    loss, gradient = job.gradient(theta)
    assert loss == pytest.approx(((X @ theta - y) ** 2).sum() / 2, 1e-10)
    np.testing.assert_allclose(gradient, X.T @ (X @ theta - y), 1e-9)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_gives_exact_sums(cluster, scheme):
    with cluster.job("users_own:squares", X, Y, scheme=scheme, tolerance=2) as job:
        for step in range(4):
            assert_sums_squares(job, theta=THETA + step)
    with pytest.raises(nestgrad.InputError, match="this job is over"):
        job.gradient(THETA)


@pytest.mark.parametrize(
    "rows",
    [(sparse.csr_array(X), Y, THETA), (X, X[:, :2] ** 2, np.ones((3, 2))), (X[:2], Y[:2], THETA)],
    ids=["sparse", "several targets", "fewer rows than workers"],
)
def test_rows_of_other_shapes(cluster, rows):
    with cluster.job(importlib.import_module("users_own").squares, *rows[:2]) as job:
        assert_sums_squares(job, *rows)


def test_whole_labels_stay_whole(cluster):
    with cluster.job("users_own:counts", X, np.arange(1000) % 3, scheme="cover") as job:
        loss, gradient = job.gradient(THETA)
    assert (loss, gradient.tolist()) == (1000, [334, 333, 333])


def test_mini_batches_depend_on_the_round_and_not_on_the_holder(cluster):
    losses = []
    for scheme in ("nested", "pool", "uncoded"):
        with cluster.job("users_own:mini_batch", X, Y, scheme=scheme) as job:
            losses.append([job.gradient(THETA)[0] for _ in range(3)])
    np.testing.assert_allclose(losses, [losses[0]] * 3, 1e-10)
    assert len(set(losses[0])) == 3


def test_a_failure_reaches_the_caller_once_and_expels_nobody(cluster):
    failures = {
        1: r'(?s)users_own.py", line \d+, in moody.*ValueError: no ones, please',
        2: "SystemExit: 3",
        3: "read-only",
        4: r"must return .* gradient of shape \(1,\)",
    }
    with cluster.job("users_own:moody", X) as job:
        for first, message in failures.items():
            with pytest.raises(nestgrad.RunError, match=message):
                job.gradient([first, 0])
            assert job.gradient([0, 0])[0] == pytest.approx(1000)
        loss, gradient = job.gradient([5, 0])
        assert loss == math.inf
        assert np.isnan(gradient).all()
        assert job.workers_lost == 0


@pytest.mark.parametrize("scheme", ["nested", "cover"])
@pytest.mark.parametrize("function", ["unseeded", "personal"])
def test_holders_that_disagree_are_reported_before_any_sum(cluster, function, scheme):
    with (
        cluster.job(f"users_own:{function}", X, scheme=scheme) as job,
        pytest.raises(nestgrad.RunError, match="different answers"),
    ):
        job.gradient(THETA)


def test_an_edited_function_is_imported_again(cluster, folder):
    for version in (1, 22):
        (folder / "edited.py").write_text(f"def f(theta, X, y, seed): return {version} * len(X), theta\n")
        os.utime(folder / "edited.py", (version, version))
        with cluster.job("edited:f", X) as job:
            assert job.gradient(THETA)[0] == pytest.approx(1000 * version)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("users_own:absent", X), "has no attribute 'absent'"),
        (("users_own", X), "module:function"),
        ((lambda: None, X), "top level of a module"),
        (("users_own:squares", X[0]), "rows and columns"),
        (("users_own:squares", X, Y[1:]), "each of the 1,000 rows"),
        (("users_own:squares", X, ["a"] * 1000), "real numbers"),
    ],
)
def test_mistakes_are_named_when_the_job_opens(cluster, arguments, message):
    with pytest.raises(nestgrad.NestgradError, match=message), cluster.job(*arguments):
        pass


def test_a_cluster_runs_one_job_at_a_time(cluster):
    with cluster.job("users_own:squares", X, Y) as job:
        with pytest.raises(nestgrad.InputError, match="has a job open"):
            nestgrad.CodedLogisticRegression(cluster=cluster).fit(X, Y > 0)
        assert_sums_squares(job)


def test_a_remote_worker_imports_only_what_it_allows(services, folder):
    (folder / "uninvited.py").write_text(f"open({str(folder / 'imported')!r}, 'w')")
    with nestgrad.Cluster(1, listen=f"127.0.0.1:{services.port}") as remote:
        environment = {**os.environ, "PYTHONPATH": str(folder)}
        services.workers(1, "--allow", "users_own:squares", env=environment)
        with pytest.raises(nestgrad.RunError, match="--allow uninvited:f"), remote.job("uninvited:f", X):
            pass
        with remote.job("users_own:squares", X, Y) as job:
            assert_sums_squares(job)
    assert not (folder / "imported").exists()
