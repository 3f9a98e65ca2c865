"""What the release stored opens, whole, today."""

import numpy as np
import pytest

from tests.support import nestgrad, read_json, read_rounds


@pytest.fixture
def table(tmp_path):
    """Numbers with gaps, text, codes with leading zeros, R's NA, and weights."""
    rng = np.random.default_rng(1)
    lines = ["age,town,code,weight,churn"]
    for _ in range(150):
        age, town = rng.normal(40, 9), rng.choice(["Ulm", "Bonn", "NA", ""])
        code = rng.choice(["01067", "02826", "10115"])
        churn = "yes" if age + 6 * (town == "Ulm") + rng.normal(0, 8) > 42 else "no"
        lines.append(
            f"{'' if rng.random() < 0.05 else round(age, 1)},{town},{code},{rng.integers(1, 4)},{churn}"
        )
    (tmp_path / "table.csv").write_text("\n".join(lines) + "\n")
    return tmp_path / "table.csv"


def test_a_finished_run_predicts_the_same_and_gives_a_report_and_a_plan(release, table, tmp_path):
    out = tmp_path / "run"
    job = ["train", table, "--label", "churn", "--weight", "weight", "--out", out, "--workers", 3]
    release.run(*job, "--validation-fraction", 0.2, "--optimizer", "gd", "--tol", 0, "--max-iter", 40)

    assert nestgrad("predict", out, table).stdout == release.run("predict", out, table).stdout
    nestgrad("report", out, "--out", tmp_path / "page.html")
    assert "town=Ulm" in (tmp_path / "page.html").read_text()
    assert "nested" in nestgrad("plan", out).stdout


@pytest.mark.parametrize("optimizer", [[], ["--optimizer", "nesterov"], ["--l1-ratio", 0.5]])
def test_an_interrupted_run_resumes_with_the_same_command_line(services, release, optimizer):
    job = ["train", services.data, "--workers", 2, "--validation-fraction", 0.2, *optimizer]
    release.run(*job, "--out", services.folder / "whole")
    job += ["--out", services.out, "--resume", "--delay-shift", 0.05]
    interrupted = services.start(*job, program=release.program)
    services.more_rounds(3)
    interrupted.terminate()
    assert interrupted.wait() == 143
    before = read_rounds(services.out)[:2]

    assert "resuming after round" in nestgrad(*job).stderr
    assert read_rounds(services.out)[:2] == before
    resumed, whole = (read_json(out / "summary.json") for out in (services.out, services.folder / "whole"))
    assert resumed["converged"]
    assert resumed["objective"] == pytest.approx(whole["objective"], abs=1e-10)
    assert resumed["validation"] == pytest.approx(whole["validation"], abs=1e-4)
    nestgrad("report", services.out, "--out", services.folder / "page.html")


def test_the_release_predicts_with_a_plain_model_of_today(services, release):
    nestgrad("train", services.data, "--out", services.out)
    today = nestgrad("predict", services.out, services.data).stdout
    assert release.run("predict", services.out, services.data).stdout == today
