import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

from nestdata import limits
from nestgrad import CodedGLM, CodedLogisticRegression, CodedLogisticRegressionCV, InputError


def policies(rows=900):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"age": random.integers(18, 90, rows), "years": random.uniform(0.2, 1, rows)})
    frame["area"] = pd.Categorical(random.choice([*"nse"], rows), [*"sne"])
    frame["fuel"] = random.choice(["diesel", "petrol"], rows)
    return frame.assign(claims=random.poisson(frame.years * np.exp(((frame.age - 50) / 40) ** 2)))


FRAME = policies()


@pytest.mark.parametrize("terms", ["bs(age, df=5) + area * fuel", "0 + area:fuel + area:np.log(age)", "1"])
def test_the_table_and_the_fitted_values_are_those_of_statsmodels(cluster, terms):
    formula = f"claims ~ {terms} + offset(log(years))"
    ours = CodedGLM("poisson", formula=formula, C=np.inf, standard_errors=True, cluster=cluster).fit(FRAME)
    theirs = smf.glm(f"claims ~ {terms}", FRAME, family=sm.families.Poisson(), exposure=FRAME.years).fit(
        tol=1e-12
    )
    table = pd.DataFrame(ours.coef_table_["table"]).replace({"name": {"(intercept)": "Intercept"}})
    assert list(table.name) == list(theirs.params.index)
    assert_allclose(table.estimate, theirs.params, atol=1e-6)
    assert_allclose(table.error, theirs.bse, rtol=1e-6)
    new = FRAME.drop(columns="claims")
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(new), theirs.fittedvalues, rtol=1e-6)
    assert ours.score(FRAME) == pytest.approx(1 - theirs.deviance / theirs.null_deviance, abs=1e-7)


def test_every_kind_of_frame_gives_one_model(cluster, monkeypatch):
    monkeypatch.setattr(limits, "HELD_STREAM_BYTES", 1000)
    table = pa.Table.from_pandas(FRAME)
    model = CodedGLM(
        "poisson", formula="claims ~ ns(age, df=3):fuel + . - years + offset(log(years))", cluster=cluster
    )
    expected = model.fit(FRAME.drop(columns="claims"), FRAME.claims).predict(FRAME)
    for X, y in ((FRAME, FRAME.claims), (pl.from_arrow(table), None), (table.to_reader(100), None)):
        assert_allclose(model.fit(X, y).predict(table), expected, rtol=1e-7)


def test_rows_without_exposure_do_not_move_the_knots(cluster):
    model = CodedGLM("poisson", formula="claims ~ bs(age, df=5)", exposure="years", cluster=cluster)
    padded = pd.concat([FRAME, FRAME.assign(age=99, years=0.0, claims=0)], ignore_index=True)
    assert_allclose(model.fit(padded).coef_, model.fit(FRAME).coef_, atol=1e-7)


def test_classifiers_and_cross_validation(cluster):
    frame, formula = FRAME.assign(any=FRAME.claims > 0), "any ~ poly(age, 2) + fuel"
    tuned = CodedLogisticRegressionCV(formula=formula, Cs=[1e-6, 1], cv=2, cluster=cluster).fit(frame)
    plain = CodedLogisticRegression(formula=formula, cluster=cluster)
    assert_allclose(tuned.predict_proba(frame), plain.fit(frame).predict_proba(frame), atol=1e-6)
    assert cross_val_score(plain, frame, cv=2).min() > 0.5


@pytest.mark.parametrize(
    ("formula", "X", "message"),
    [
        ("claims ~ agee", FRAME, r"^formula, at character 10 .* did you mean 'age'"),
        ("claims ~ log(age - 18)", FRAME, rf"row {FRAME.age.argmin() + 1}: .* needs log\(0\)"),
        ("age + area", FRAME, "y must be given"),
        ("claims ~ age", np.ones((3, 2)), "must be a data frame"),
        (3, FRAME, "formula cannot be 3"),
    ],
    ids=range(5),
)
def test_mistakes_are_named(cluster, formula, X, message):
    with pytest.raises(InputError, match=message):
        CodedGLM("poisson", formula=formula, cluster=cluster).fit(X)
