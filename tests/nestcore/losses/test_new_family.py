"""The family of new_family.py goes through the whole product, and no other file knows of it."""

import io
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.support import nestgrad, read_json


def test_it_trains_validates_tunes_gets_errors_and_predicts(tmp_path, monkeypatch):
    # Under this name every process of the run imports it.
    shutil.copy(Path(__file__).with_name("new_family.py"), tmp_path / "sitecustomize.py")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    random, data, out = np.random.default_rng(0), tmp_path / "shares.csv", tmp_path / "run"
    frame = pd.DataFrame({"x": random.normal(size=300), "area": random.choice(list("abc"), 300)})
    means = np.exp(-np.exp(-frame.x / 3 - (frame.area == "b") / 2))
    frame["y"] = random.beta(20 * means, 20 * (1 - means)).clip(0.01, 0.99)
    frame.to_csv(data, index=False)
    theirs = sm.GLM.from_formula(
        "y ~ x + area", frame, family=sm.families.Binomial(sm.families.links.LogLog())
    )
    theirs = theirs.fit(scale="X2", tol=1e-12)

    options = ("--family", "quasi-binomial", "--C", "1e-4,inf", "--folds", 3, "--standard-errors")
    nestgrad("train", data, *options, "--validation", data, "--workers", 2, "--out", out)
    summary = read_json(out / "summary.json")
    assert summary["converged"]
    assert summary["tuning"]["best_C"] == "inf"
    assert summary["validation"]["deviance"] == pytest.approx(summary["deviance"])
    assert summary["deviance"] == pytest.approx(theirs.deviance / 300)
    errors = {row["name"]: row["error"] for row in summary["standard_errors"]["table"]}
    ours = [errors[name] for name in ("(intercept)", "area=b", "area=c", "x")]
    np.testing.assert_allclose(ours, theirs.bse, 1e-6)
    predicted = pd.read_csv(io.StringIO(nestgrad("predict", out, data).stdout))
    np.testing.assert_allclose(predicted["prediction"], theirs.fittedvalues, 1e-6)
