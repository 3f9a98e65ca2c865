"""Released workers train with today's main node, and today's workers with the released one."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from tests.support import read_json


@pytest.mark.parametrize(
    ("old_main", "old_workers", "scheme"),
    [(False, 3, "nested"), (False, 1, "cover"), (True, 0, "nested"), (True, 1, "fixed")],
)
def test_a_mixed_cluster_reaches_the_optimum(services, release, old_main, old_workers, scheme):
    job = ["--workers", 3, "--tolerance", 1, "--scheme", scheme, "--linger", 20]
    main = services.main_node(*job, **({"program": release.program} if old_main else {}))
    workers = services.workers(old_workers, program=release.program) + services.workers(3 - old_workers)
    assert [worker.wait(120) for worker in workers] == [0] * 3, main.log()

    assert read_json(services.out / "summary.json")["converged"]
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(services.X, services.y)
    np.testing.assert_allclose(read_json(services.out / "model.json")["coef"], expected.coef_, atol=1e-4)


@pytest.mark.parametrize(
    "option",
    [["--scheme", "pool"], ["--optimizer", "newton"], ["--family", "poisson"], ["--standard-errors"]],
    ids=" ".join,
)
def test_an_option_that_cannot_fall_back_refuses_a_released_worker_by_name(services, release, option):
    main = services.main_node("--workers", 1, *option)
    (old,) = services.workers(1, "--name", "veteran", program=release.program)
    assert old.wait(120) == 1
    assert "upgrade its nestgrad" in old.log()
    services.workers(1)
    assert main.wait(120) == 0
    assert "refused veteran" in main.log()
