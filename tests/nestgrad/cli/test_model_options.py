import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.support import nestgrad, read_json

OPTIONS = ("--label", "claims", "--family", "poisson", "--offset", "exposure", "--workers", 2)


@pytest.fixture
def claims(tmp_path):
    random = np.random.default_rng(0)
    age, exposure = random.uniform(20, 70, 200).round(), random.normal(size=200)
    frame = pd.DataFrame({"age": age, "months": 12 * age, "area": random.choice(list("abc"), 200)})
    frame = frame.assign(exposure=exposure, claims=random.poisson(np.exp(exposure + 1 - age / 50)))
    frame.to_csv(tmp_path / "claims.csv", index=False)
    return frame


def test_a_poisson_model_with_an_offset_is_that_of_statsmodels(tmp_path, claims):
    data, out = tmp_path / "claims.csv", tmp_path / "out"
    command = ("train", data, *OPTIONS, "--C", "inf", "--validation", data, "--out", out)
    nestgrad(*command)
    printed = nestgrad(*command, "--resume", "--standard-errors").stdout
    family = sm.families.Poisson()
    theirs = sm.GLM.from_formula("claims ~ area + age", claims, family=family, offset=claims.exposure).fit(
        tol=1e-12
    )
    model, summary = read_json(out / "model.json"), read_json(out / "summary.json")
    assert (model["format"], model["family"]) == (2, "poisson")
    b, c, age = theirs.params[1:]
    assert model["coef"] == [pytest.approx([age, 0, 0, b, c], rel=1e-5)]
    intercept, b, c, age = map(pytest.approx, theirs.bse)
    assert model["standard_errors"] == {"coef": [[age, None, None, b, c]], "intercept": [intercept]}
    assert summary["deviance"] == pytest.approx(theirs.deviance / 200) == summary["validation"]["deviance"]
    lines = [line.split() for line in printed.splitlines()]
    assert ["months", "0", "aliased"] in lines
    assert ["area=a", "0", "reference"] in lines
    assert f"validation: mean deviance {theirs.deviance / 200:.6g} on 200 rows" in printed
    predicted = pd.read_csv(io.StringIO(nestgrad("predict", out, data).stdout))
    np.testing.assert_allclose(predicted["prediction"], theirs.fittedvalues, rtol=1e-5)


def test_several_values_of_c_are_tuned_alike_whoever_reads_the_data(tmp_path, claims):
    command = ("train", tmp_path / "claims.csv", *OPTIONS, "--C", "inf,1e-6,0.01", "--folds", 3)
    printed = nestgrad(*command, "--out", tmp_path / "a").stdout
    nestgrad(*command, "--out", tmp_path / "b", "--read-by", "workers", "--scheme", "pool")
    one, other = (read_json(tmp_path / name / "summary.json")["tuning"] for name in "ab")
    assert (one["Cs"], one["folds"], one["metric"]) == ([1e-6, 0.01, "inf"], 3, "deviance")
    assert one["best_C"] == one["Cs"][np.argmin(one["scores"])]
    np.testing.assert_allclose(other["fold_scores"], one["fold_scores"], rtol=1e-6)
    assert f"C = {one['best_C']} is best over 3 folds" in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--C", "1,x"), "'1,x' is not a valid float"),
        (("--C", "1,0"), "--C must be above 0"),
        (("--offset", "z"), "second of two classes"),
        (("--family", "gamma"), "line 3"),
        (("--family", "poisson", "--folds", 4), "--folds is 4, and there are only 3 rows"),
    ],
)
def test_what_cannot_be_fitted_is_refused(tmp_path, options, message):
    (data := tmp_path / "data.csv").write_text("x,z,y\n1,0,2\n2,1,0\n4,0,3\n")
    assert message in nestgrad("train", data, "--out", tmp_path / "out", *options, expect=2).stderr
