"""Runs the commands of docs/insurance.md, and compares what they print with what the page shows."""

import os
import re
import subprocess
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.support import NESTGRAD, ROOT, read_json

STEP = re.compile(r"```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d[\d.]*(?:e[-+]\d+)?")


def parts(line):
    return NUMBER.sub("", line).split(), [float(text) for text in NUMBER.findall(line)]


def check_shown(shown, printed):
    for words, numbers in map(parts, shown.splitlines()):
        assert (words, pytest.approx(numbers, rel=1e-3, abs=2e-3)) in map(parts, printed.splitlines()), (
            printed
        )


def test_from_a_formula_to_a_query(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(NESTGRAD).parent}{os.pathsep}{os.environ['PATH']}")
    steps = STEP.findall((ROOT / "docs/insurance.md").read_text())
    assert len(steps) == 5
    for commands, shown in steps:
        done = subprocess.run(["bash", "-e", "-c", commands], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        check_shown(shown, done.stdout)

    policies = pd.read_parquet("policies.parquet")
    model = smf.glm(
        "claims ~ bs(age, df=5) + area * fuel",
        policies,
        family=sm.families.Poisson(),
        exposure=policies.years,
    )
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": policies.agent}, tol=1e-12)
    table = pd.DataFrame(read_json("claims/summary.json")["standard_errors"]["table"])
    assert list(table.name) == ["(intercept)", *theirs.params.index[1:]]
    assert_allclose(table.estimate, theirs.params, atol=1e-6)
    assert_allclose(table.error, theirs.bse, rtol=1e-6)
    expected = pd.read_parquet("expected.parquet").prediction
    assert_allclose(expected, theirs.fittedvalues, rtol=1e-6)
    queried = duckdb.connect().register("policies", policies).sql(Path("claims.sql").read_text()).df()
    assert_allclose(queried.prediction[np.argsort(queried.policy)], expected, rtol=1e-10)
    assert 'aria-label="The effect of bs(age, df=5)"' in Path("claims/report.html").read_text()
