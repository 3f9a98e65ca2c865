"""What a release stored opens, whole, today."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.support import nestgrad, read_json, read_rounds

CHURN = ["--label", "churn", "--weight", "weight"]
CLAIMS = ["--label", "claims", "--family", "poisson", "--offset", "log_years"]


def assert_same_predictions(first, second):
    first, second = (pd.read_csv(io.StringIO(done.stdout)) for done in (first, second))
    pd.testing.assert_frame_equal(first, second, rtol=1e-12, atol=0)


def test_a_finished_run_predicts_the_same_and_gives_a_report_and_a_plan(release, table, tmp_path):
    out = tmp_path / "run"
    job = ["train", table, *CHURN, "--out", out, "--workers", 3]
    release.run(*job, "--validation-fraction", 0.2, "--optimizer", "gd", "--tol", 0, "--max-iter", 40)
    assert_same_predictions(nestgrad("predict", out, table), release.run("predict", out, table))
    nestgrad("report", out, "--out", tmp_path / "page.html")
    assert "town=Ulm" in (tmp_path / "page.html").read_text()
    assert "nested" in nestgrad("plan", out).stdout


def test_a_tuned_model_with_an_offset_and_standard_errors_opens(second_release, table, tmp_path):
    out = tmp_path / "run"
    second_release.run("train", table, *CLAIMS, "--C", "0.1,10", "--standard-errors", "--out", out)
    assert_same_predictions(nestgrad("predict", out, table), second_release.run("predict", out, table))
    nestgrad("report", out, "--out", tmp_path / "page.html")
    assert "town=Ulm" in (tmp_path / "page.html").read_text()


def resume(services, release, job, rounds):
    """Interrupts the release's run after some rounds, and returns its summaries: resumed today, and whole."""
    job = ["train", *job, "--workers", 2, "--validation-fraction", 0.2]
    release.run(*job, "--out", services.folder / "whole")
    job += ["--out", services.out, "--resume"]
    interrupted = services.start(*job, "--delay-shift", 0.05, program=release.program)
    services.more_rounds(rounds(read_json(services.folder / "whole" / "summary.json")["rounds"]))
    interrupted.terminate()
    assert interrupted.wait() == 143
    before = read_rounds(services.out)[:1]

    assert "resuming after round" in nestgrad(*job).stderr
    assert read_rounds(services.out)[:1] == before
    resumed, whole = (read_json(out / "summary.json") for out in (services.out, services.folder / "whole"))
    assert resumed["converged"]
    assert resumed["objective"] == pytest.approx(whole["objective"], abs=1e-10)
    assert resumed["validation"] == pytest.approx(whole["validation"], abs=1e-4)
    return resumed, whole


@pytest.mark.parametrize(
    "options", [[], ["--optimizer", "gd"], ["--optimizer", "nesterov"], ["--l1-ratio", "0.5"]], ids=" ".join
)
def test_an_interrupted_run_resumes_with_the_same_command_line(services, release, options):
    resume(services, release, [services.data, *options], lambda whole: 3)
    if not options:
        nestgrad("report", services.out, "--out", services.folder / "page.html")


@pytest.mark.parametrize(
    "options",
    [[*CHURN, "--optimizer", "newton"], [*CHURN, "--optimizer", "lbfgs"], CLAIMS],
    ids=["newton", "lbfgs", "offset"],
)
def test_an_interrupted_run_on_text_columns_resumes(services, second_release, table, options):
    resume(services, second_release, [table, *options], lambda whole: 3)


def test_a_run_that_was_half_way_through_a_tuning_resumes(services, second_release, table):
    job = [table, *CHURN, "--C", "0.01,0.1,1,10", "--folds", 3]
    resumed, whole = resume(services, second_release, job, lambda whole: whole // 2)
    np.testing.assert_allclose(resumed["tuning"]["fold_scores"], whole["tuning"]["fold_scores"], atol=1e-5)


def test_a_release_predicts_with_a_plain_model_of_today(services, release):
    nestgrad("train", services.data, "--out", services.out)
    command = "predict", services.out, services.data
    assert_same_predictions(release.run(*command), nestgrad(*command))
