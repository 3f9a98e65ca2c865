"""Released workers train with today's main node, and today's workers with the released one."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from tests.support import nestgrad, read_json


@pytest.mark.parametrize(
    ("old_main", "old_workers", "scheme"),
    [(False, 3, "nested"), (False, 1, "cover"), (True, 0, "nested"), (True, 1, "fixed")],
)
def test_a_mixed_cluster_reaches_the_optimum(services, release, old_main, old_workers, scheme):
    job = ["--workers", 3, "--tolerance", 1, "--scheme", scheme, "--linger", 20]
    main = services.main_node(*job, **({"program": release.program} if old_main else {}))
    workers = services.workers(old_workers, program=release.program) + services.workers(3 - old_workers)
    assert [worker.wait(120) for worker in workers] == [0] * 3, main.log()

    summary = read_json(services.out / "summary.json")
    assert summary["converged"]
    if not old_main:
        assert summary["wrong_workers"] == []
        assert old_workers < 3 or (summary["verified"], "earlier release" in main.log()) == (0, True)
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(services.X, services.y)
    np.testing.assert_allclose(read_json(services.out / "model.json")["coef"], expected.coef_, atol=1e-4)


@pytest.mark.parametrize("read_by", ["mainnode", "workers"])
@pytest.mark.parametrize("old_main", [False, True])
def test_a_mixed_cluster_tunes_a_family_on_text_columns(services, second_release, table, old_main, read_by):
    job = [table, "--label", "claims", "--family", "poisson", "--offset", "log_years", "--C", "0.1,10"]
    job += ["--folds", 2, "--standard-errors", "--workers", 2]
    nestgrad("train", *job, "--out", services.folder / "today")
    job += [
        "--read-by",
        read_by,
        "--scheme",
        "pool",
        "--linger",
        20,
        "--listen",
        f"127.0.0.1:{services.port}",
    ]
    old = {"program": second_release.program}
    main = services.start("mainnode", *job, "--out", services.out, **(old if old_main else {}))
    root = "--data-root", table.parent
    workers = services.workers(1, *root, **old) + services.workers(1, *root)
    assert [worker.wait(120) for worker in workers] == [0, 0], main.log()
    mixed, today = (read_json(out / "summary.json") for out in (services.out, services.folder / "today"))
    assert mixed["converged"]
    assert mixed["objective"] == pytest.approx(today["objective"], abs=1e-10)


@pytest.mark.parametrize(
    "option",
    [["--scheme", "pool"], ["--optimizer", "newton"], ["--family", "poisson"], ["--standard-errors"]],
    ids=" ".join,
)
def test_an_option_that_cannot_fall_back_refuses_a_released_worker_by_name(services, first_release, option):
    main = services.main_node("--workers", 1, *option)
    (old,) = services.workers(1, "--name", "veteran", program=first_release.program)
    assert old.wait(120) == 1
    assert "upgrade its nestgrad" in old.log()
    services.workers(1)
    assert main.wait(120) == 0
    assert "refused veteran" in main.log()
