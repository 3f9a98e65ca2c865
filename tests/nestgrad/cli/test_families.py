"""Exposures, groups of rows, links and an estimated theta, from the command line to the prediction."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.support import nestgrad, read_json


@pytest.fixture
def policies(tmp_path):
    random, rows = np.random.default_rng(0), 600
    customer = random.permutation(rows) % 150
    frame = pd.DataFrame({"age": random.normal(size=rows), "area": random.choice(list("abc"), rows)})
    frame = frame.assign(years=random.integers(0, 9, rows) / 4, customer=[f"C{k}" for k in customer])
    risk = random.gamma(2, 1 / 2, 150)[customer]
    frame["claims"] = random.poisson(frame.years * risk * np.exp(1 + frame.age / 3))
    frame.to_csv(tmp_path / "policies.csv", index=False)
    return frame


@pytest.mark.parametrize("read_by", ["mainnode", "workers"])
def test_claims_by_customer_are_those_of_statsmodels(tmp_path, policies, read_by):
    data, out, insured = tmp_path / "policies.csv", tmp_path / "out", policies[policies.years > 0]
    command = ("train", data, "--label", "claims", "--family", "negative-binomial", "--exposure", "years")
    command += ("--C", "1e-4,inf", "--folds", 3, "--fold-by", "customer", "--cluster-by", "customer")
    run = nestgrad(*command, "--validation", data, "--read-by", read_by, "--workers", 2, "--out", out)
    assert f"left out {600 - len(insured)} rows with an exposure of 0" in run.stderr

    formula = "claims ~ age + area"
    joint = sm.NegativeBinomial.from_formula(formula, insured, exposure=insured.years)
    alpha = joint.fit(method="newton", tol=1e-12, disp=0).params["alpha"]
    family, groups = sm.families.NegativeBinomial(alpha=alpha), pd.factorize(insured.customer)[0]
    theirs = sm.GLM.from_formula(formula, insured, family=family, exposure=insured.years)
    theirs = theirs.fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": groups})
    model, summary = read_json(out / "model.json"), read_json(out / "summary.json")
    assert summary["converged"]
    assert (model["format"], model["theta"]) == (3, pytest.approx(1 / alpha, rel=2e-6))
    assert f"theta is estimated at {model['theta']:.6g}" in run.stdout
    rows = {row["name"]: row for row in summary["standard_errors"]["table"]}
    ours = [rows[name] for name in ("(intercept)", "area=b", "area=c", "age")]
    np.testing.assert_allclose([row["estimate"] for row in ours], theirs.params, atol=1e-6)
    np.testing.assert_allclose([row["error"] for row in ours], theirs.bse, 1e-6)
    assert summary["validation"]["deviance"] == pytest.approx(theirs.deviance / len(insured), rel=1e-5)
    predicted = pd.read_csv(io.StringIO(nestgrad("predict", out, data).stdout))["prediction"]
    np.testing.assert_allclose(predicted, theirs.fittedvalues.reindex(policies.index, fill_value=0), 1e-5)


def test_a_probit_model_validates_predicts_and_gets_robust_errors_afterwards(tmp_path, policies):
    data, out, frame = tmp_path / "any.csv", tmp_path / "out", policies[["age"]].assign(y=policies.claims > 1)
    frame.to_csv(data, index=False)
    command = ("train", data, "--link", "probit", "--C", "inf", "--validation", data, "--workers", 2)
    nestgrad(*command, "--standard-errors", "--out", out)
    nestgrad(*command, "--covariance", "robust", "--resume", "--out", out)
    theirs = sm.Probit(frame.y, sm.add_constant(frame.age)).fit(cov_type="HC0", tol=1e-12, disp=0)
    model, summary = read_json(out / "model.json"), read_json(out / "summary.json")
    assert (model["format"], model["link"]) == (3, "probit")
    assert summary["validation"]["log_loss"] == pytest.approx(-theirs.llf / 600)
    assert model["standard_errors"]["coef"] == [[pytest.approx(theirs.bse["age"] * (600 / 598) ** 0.5)]]
    predicted = pd.read_csv(io.StringIO(nestgrad("predict", out, data).stdout))
    np.testing.assert_allclose(predicted.iloc[:, -1], theirs.predict(), 1e-6)


def test_several_l1_ratios_are_tuned_and_proportions_are_not_taken_for_classes_in_silence(tmp_path, policies):
    policies[["age", "years"]].assign(y=policies.claims.clip(0, 2) / 2).to_csv(
        data := tmp_path / "a.csv", index=False
    )
    run = nestgrad(
        "train",
        data,
        "--l1-ratio",
        "1,0",
        "--C",
        0.001,
        "--folds",
        2,
        "--workers",
        1,
        "--out",
        tmp_path / "out",
    )
    assert "for proportions give --family binomial" in run.stderr
    tuning = read_json(tmp_path / "out" / "summary.json")["tuning"]
    assert (tuning["Cs"], tuning["l1_ratios"], tuning["best_l1_ratio"]) == ([0.001] * 2, [0, 1], 0)
    assert tuning["scores"][0] < tuning["scores"][1]
    assert "C = 0.001 with an L1 ratio of 0 is best" in run.stdout
    assert run.stdout.count("chosen") == 1
