"""Verified results on real processes."""

import os
import platform
import sys
import warnings

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import nestgrad
from tests.mainnode.optimisers.awkward import awkward_table
from tests.mainnode.optimisers.in_process import plain_rows
from tests.support import read_json, wait_until


def connected(cluster, count):
    wait_until(lambda: cluster._start()[0].census()[0] == count, "the workers")


def test_a_main_node_names_a_corrupt_worker_and_stores_true_numbers(services):
    job = ["--workers", 3, "--tolerance", 2, "--C", "0.5,1", "--folds", 2, "--standard-errors"]
    (liar,) = services.workers(1, "--name", "rotten", "--corrupt-prob", 1)
    honest = services.workers(2)
    wait_until(lambda: all("waiting for" in worker.log() for worker in (liar, *honest)), "the workers")
    main = services.main_node(*job, "--linger", 0)
    assert (main.wait(120), liar.wait(120)) == (0, 1), main.log()
    assert "rotten in slot" in main.log()
    assert "agrees with the main node" in liar.log()

    summary = read_json(services.out / "summary.json")
    assert (summary["converged"], summary["verified"], summary["wrong_workers"]) == (True, 1, ["rotten"])
    again = services.start(
        "train", services.data, "--label", "label", *job, "--out", services.folder / "true"
    )
    assert again.wait(120) == 0
    true = read_json(services.folder / "true" / "summary.json")
    assert (true["verified"], true["wrong_workers"], true["warnings"]) == (0, [], [])
    np.testing.assert_allclose(summary["tuning"]["fold_scores"], true["tuning"]["fold_scores"], rtol=1e-5)
    model, true_model = (read_json(out / "model.json") for out in (services.out, services.folder / "true"))
    np.testing.assert_allclose(model["coef"], true_model["coef"], atol=1e-5)
    errors = (one["standard_errors"]["coef"] for one in (model, true_model))
    np.testing.assert_allclose(*errors, rtol=1e-5)


def test_honest_workers_on_unlike_processors_are_never_accused(services):
    machines = [{}, {"OPENBLAS_CORETYPE": "Nehalem"}, {"OPENBLAS_CORETYPE": "Prescott"}]
    if platform.machine() == "x86_64":  # NumPy's own exp and log then differ too
        machines[2]["NPY_ENABLE_CPU_FEATURES"] = "SSE2"
    else:
        machines = [{}] * 3
    with nestgrad.Cluster(3, listen=f"127.0.0.1:{services.port}", verify="every") as cluster:
        for threads, machine in enumerate(machines, 1):
            services.workers(1, "--threads", threads, env=os.environ | machine)
        connected(cluster, 3)
        X, y = plain_rows(3000, 60, 3)
        tables = [({"X": X, "y": y, "weights": None}, {})] + [awkward_table(seed)[:2] for seed in range(12)]
        for table, settings in tables:
            model = nestgrad.CodedLogisticRegression(
                **settings, max_iter=20, standard_errors=True, scheme="cover", cluster=cluster
            )
            with warnings.catch_warnings(action="ignore"):
                model.fit(table["X"], table["y"], table["weights"])
            assert (model.wrong_workers_, model.verified_) == ([], 1)
        model = nestgrad.CodedGLM(C=np.inf, standard_errors=True, cluster=cluster).fit(X, X @ np.arange(60.0))
        assert (model.wrong_workers_, model.verified_) == ([], 1)


def test_a_loss_of_ones_own_is_checked_in_every_round(services, monkeypatch):
    source = (
        "def squares(theta, X, y, seed):\n    return ((X @ theta - y) ** 2).sum() / 2, X.T @ (X @ theta - y)"
    )
    (services.folder / "checked.py").write_text(source)
    monkeypatch.syspath_prepend(services.folder)
    monkeypatch.setenv("PYTHONPATH", str(services.folder))
    X, y, theta = services.X, services.y, np.ones(4)
    with nestgrad.Cluster(3, listen=f"127.0.0.1:{services.port}") as cluster:
        services.workers(2, "--allow", "checked:squares")
        services.workers(1, "--allow", "checked:squares", "--name", "rotten", "--corrupt-prob", 0.3)
        connected(cluster, 3)
        with cluster.job("checked:squares", X, y, tolerance=1, verify="every") as job:
            with pytest.warns(RuntimeWarning, match="not all rows"):
                gradients = [job.gradient(theta)[1] for _ in range(30)]
            np.testing.assert_allclose(gradients, [X.T @ (X @ theta - y)] * 30, rtol=1e-12)
            assert job.wrong_workers == ["rotten"]
            assert job.verified == pytest.approx(1 / 3, abs=0.05)
    del sys.modules["checked"]


def test_local_workers_verify_only_when_asked():
    X, y = plain_rows()
    with nestgrad.Cluster(2) as cluster:
        plain = nestgrad.CodedLogisticRegression(cluster=cluster).fit(X, y)
        checked = nestgrad.CodedLogisticRegression(cluster=cluster, verify="final").fit(X, y)
        with pytest.raises(nestgrad.InputError, match="verify must be one of off, final, every"):
            nestgrad.CodedLogisticRegression(cluster=cluster, verify="yes").fit(X, y)
    assert (plain.verified_, checked.verified_) == (0, 1)
    np.testing.assert_allclose(checked.coef_, LogisticRegression(tol=1e-10).fit(X, y).coef_, atol=1e-4)
