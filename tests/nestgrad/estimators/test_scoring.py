"""Scores with offsets, scorers in folds that lack a class, and metadata routing."""

import numpy as np
import pytest
import sklearn
from scipy import optimize
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate

from nestcore.losses.families import make_family
from nestgrad import CodedGLM, CodedLogisticRegression, CodedLogisticRegressionCV
from nestgrad.estimators.null_model import null_loss

RANDOM = np.random.default_rng(0)
X, OFFSET = RANDOM.normal(size=(120, 2)), RANDOM.normal(size=120)
COUNTS = RANDOM.poisson(np.exp(0.5 * X[:, 0] + OFFSET))


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_d2_compares_with_a_model_that_has_the_offset(cluster):
    model = CodedGLM("poisson", cluster=cluster).fit(X, COUNTS, offset=OFFSET)
    null = np.exp(OFFSET) * COUNTS.sum() / np.exp(OFFSET).sum()
    expected = 1 - mean_poisson_deviance(COUNTS, model.predict(X, OFFSET)) / mean_poisson_deviance(
        COUNTS, null
    )
    assert model.score(X, COUNTS, offset=OFFSET) == pytest.approx(expected, rel=1e-12)
    with pytest.warns(UserWarning, match="fitted with an offset.*enable_metadata_routing"):
        without = model.predict(X)
    assert without.tolist() == model.predict(X, offset=0).tolist()


@pytest.mark.parametrize(
    ("name", "link"),
    [("gaussian", None), ("gamma", None), ("tweedie", None), ("poisson", "identity"), ("binomial", "probit")],
)
def test_the_null_model_is_the_best_intercept(name, link):
    family, labels, weights, offsets = make_family(name, link=link), 1 / (2 + COUNTS), 1 + COUNTS, 4 * OFFSET

    def loss(intercept):
        return np.average(family.losses(offsets + intercept, labels), weights=weights)

    bounds = (-offsets.min() if link == "identity" else -30, 30)
    best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10}).fun
    assert null_loss(family, labels, weights, offsets) == pytest.approx(best, rel=1e-9)


def test_a_classifier_is_scored_with_its_offset(cluster):
    model = CodedLogisticRegression(cluster=cluster).fit(X, OFFSET > 0, offset=50 * OFFSET)
    assert model.score(X, OFFSET > 0, offset=50 * OFFSET) == 1 > model.score(X, OFFSET > 0, offset=0)


@pytest.mark.filterwarnings("error")
def test_a_grid_search_scores_with_the_offset_under_routing(cluster, routing):
    model, (train, test) = CodedGLM("poisson", cluster=cluster), next(KFold(2).split(X))
    search = GridSearchCV(model, {"C": [1.0]}, cv=[(train, test)]).fit(X, COUNTS, offset=OFFSET)
    model.fit(X[train], COUNTS[train], offset=OFFSET[train])
    assert search.best_score_ == pytest.approx(model.score(X[test], COUNTS[test], offset=OFFSET[test]))


@pytest.mark.parametrize("classes", [["no", "yes"], ["a", "b", "c"]])
def test_the_brier_score_of_a_fold_that_lacks_a_class(cluster, classes):
    y = np.array(classes)[COUNTS % len(classes)]
    lacking = np.flatnonzero(y == classes[0])[:10]
    shared = {
        "Cs": [0.1, 1],
        "cv": [(np.setdiff1d(range(120), lacking), lacking)],
        "scoring": "neg_brier_score",
    }
    theirs = LogisticRegressionCV(**shared, l1_ratios=(0,), tol=1e-10, use_legacy_attributes=False).fit(X, y)
    ours = CodedLogisticRegressionCV(**shared, cluster=cluster).fit(X, y)
    assert ours.scores_ == pytest.approx(theirs.scores_, abs=1e-5)


def test_groups_reach_the_splitter_under_routing(cluster, routing):
    model = CodedLogisticRegressionCV(Cs=[1.0], cv=GroupKFold(2), cluster=cluster)
    y, groups, train = COUNTS > 0, np.arange(120) % 5, np.arange(100)
    given = {"groups": groups, "offset": OFFSET}
    result = cross_validate(model, X, y, params=given, cv=[(train, train)], return_estimator=True)
    model.fit(X[train], y[train], offset=OFFSET[train], groups=groups[train])
    assert result["estimator"][0].scores_ == pytest.approx(model.scores_)
    assert result["test_score"] == [model.score(X[train], y[train], offset=OFFSET[train])]
    assert model.set_fit_request(groups=True) is model
