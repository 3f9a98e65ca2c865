"""Release 183e760 knows no links and no exposures, and gets no job or model that it would mistake."""

import numpy as np
import pytest

from tests.support import nestgrad, read_json


def test_its_worker_is_refused_a_link_and_its_predict_the_model(services, second_release, table):
    job = [table, "--label", "churn", "--link", "probit", "--workers", 1]
    main = services.start("mainnode", *job, "--listen", f"127.0.0.1:{services.port}", "--out", services.out)
    (old,) = services.workers(1, program=second_release.program)
    assert old.wait(120) == 1
    assert "link:probit" in old.log()
    services.workers(1)
    assert main.wait(120) == 0
    assert "has format 3" in second_release.run("predict", services.out, table, expect=2).stderr


@pytest.mark.parametrize("tuning", [[], ["--C", "0.1,10", "--folds", "2"]], ids=" ".join)
def test_its_worker_sums_an_exposure_and_only_the_gradients_of_a_loss_that_is_not_convex(
    services, second_release, tmp_path, tuning
):
    levels, years = np.arange(90) % 3, 1 + np.arange(90) % 2
    costs = years * 3.0**levels * np.random.default_rng(0).gamma(2, 0.5, 90)
    lines = [f"{'abc'[level]},{time},{cost}" for level, time, cost in zip(levels, years, costs, strict=True)]
    (data := tmp_path / "costs.csv").write_text("\n".join(["level,years,y", *lines]))
    job = [
        data,
        "--family",
        "tweedie",
        "--power",
        2.5,
        "--exposure",
        "years",
        "--workers",
        2,
        "--tolerance",
        0,
        *tuning,
    ]
    nestgrad("train", *job, "--out", tmp_path / "today")
    main = services.start("mainnode", *job, "--listen", f"127.0.0.1:{services.port}", "--out", services.out)
    workers = services.workers(1, program=second_release.program) + services.workers(1)
    assert [worker.wait(120) for worker in workers] == [0, 0], main.log()
    mixed, today = (read_json(out / "summary.json") for out in (services.out, tmp_path / "today"))
    assert mixed["converged"]
    assert mixed["objective"] == pytest.approx(today["objective"], rel=1e-8)
    assert "has format 3" in second_release.run("predict", services.out, data, expect=2).stderr
