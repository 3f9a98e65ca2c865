"""Robust and clustered errors, and errors where rows are separated, at a given θ."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_white_simple

from nestgrad.mainnode.statistics import sandwich
from tests.mainnode.statistics.test_inference import LAYOUTS, inferred, with_ones

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function", "ignore:cov_type not fully")
F, L = sm.families, sm.families.links


def table(rows=300):
    random = np.random.default_rng(0)
    X, clusters = random.uniform(-1, 1, (rows, 3)), random.permutation(rows).astype(np.int32) % 60
    y = random.poisson(np.exp(1 + X[:, 0] / 2 + random.normal(size=60)[clusters] / 2))
    return X, y, clusters, random.uniform(0.5, 3, rows)


@LAYOUTS
@pytest.mark.parametrize(
    ("settings", "family"),
    [
        ({"family": "logistic"}, F.Binomial()),
        ({"family": "logistic", "link": "probit"}, F.Binomial(L.Probit())),
        ({"family": "poisson"}, F.Poisson()),
        ({"family": "negative-binomial", "theta": 2}, F.NegativeBinomial(alpha=0.5)),
        ({"family": "gamma"}, F.Gamma(L.Log())),
        ({"family": "gamma", "link": "identity"}, F.Gamma(L.Identity())),
        ({"family": "gaussian", "link": "log"}, F.Gaussian(L.Log())),
    ],
)
def test_they_are_those_of_statsmodels(monkeypatch, layout, settings, family):
    monkeypatch.setattr(sandwich, "NUMBERS_PER_ROUND", 100)
    X, y, clusters, weights = table()
    y = y > 2 if settings["family"] == "logistic" else y + 1
    theirs = sm.GLM(y, with_ones(X), family, var_weights=weights).fit(tol=1e-12)
    for given, expected in [(None, cov_white_simple(theirs)), (clusters, cov_cluster(theirs, clusters))]:
        ours = inferred(
            layout(X), y, theirs.params, weights=weights, clusters=given, covariance="robust", **settings
        )
        np.testing.assert_allclose(ours.covariance, expected, 1e-6)
        np.testing.assert_allclose(ours.errors[:, 0] ** 2, expected.diagonal(), 1e-7)


@LAYOUTS
@pytest.mark.parametrize("is_clustered", [False, True])
def test_three_classes(layout, is_clustered):
    X, y, clusters, _ = table()
    theirs = sm.MNLogit(y := y % 3, with_ones(X)).fit(disp=0, tol=1e-12)
    scores, bread = theirs.model.score_obs(theirs.params), theirs.cov_params()
    sums = np.eye(60)[clusters].T @ scores if is_clustered else scores
    factor = (60 / 59 * 299 if is_clustered else 300) / (300 - 8)
    expected = np.sqrt(factor * (bread @ sums.T @ sums @ bread).diagonal()).reshape(2, 4).T
    theta = np.column_stack([np.zeros(4), theirs.params])
    ours = inferred(layout(X), y, theta, clusters=clusters if is_clustered else None, covariance="robust")
    np.testing.assert_allclose(ours.errors[:, 1:], expected, 1e-7)


@pytest.mark.parametrize("kind", ["HC1", "cluster"])
def test_two_timestamps_seconds_apart_keep_their_digits(kind):
    X, y, clusters, _ = table()
    X = with_ones(np.round(X * 1024) / 1024)
    mixing = np.array([[2**20, 2**20, 0, 0], [0, 4, 0, 0], [0, 0, 1, 0], [1.7e9, 1.7e9, 0, 1]])
    theirs = sm.OLS(y, X).fit(cov_type=kind, cov_kwds={"groups": clusters} if kind == "cluster" else None)
    back, given = np.linalg.inv(mixing), clusters if kind == "cluster" else None
    ours = inferred(
        (X @ mixing)[:, :3], y, back @ theirs.params, family="gaussian", clusters=given, covariance="robust"
    )
    np.testing.assert_allclose(ours.errors[:, 0] ** 2, (back @ theirs.cov_params() @ back.T).diagonal(), 1e-6)


def test_clusters_without_weight_do_not_count_and_few_get_a_warning():
    X, y, clusters, _ = table()
    kept = clusters < 20
    theirs = sm.GLM(y[kept], with_ones(X[kept]), F.Poisson()).fit(
        tol=1e-12, cov_type="cluster", cov_kwds={"groups": clusters[kept]}
    )
    ours = inferred(
        X, y, theirs.params, weights=1.0 * kept, family="poisson", clusters=clusters, covariance="robust"
    )
    np.testing.assert_allclose(ours.errors[:, 0], theirs.bse, 1e-7)
    assert "only 20 clusters" in ours.warnings[0]


@pytest.mark.parametrize(("zero_level", "undetermined"), [(2, [3]), (0, [2, 3, 4])])
def test_a_separated_level_leaves_the_other_coefficients_their_errors(zero_level, undetermined):
    X, y, clusters, _ = table()
    levels = np.eye(3)[clusters % 3]
    X, kept = np.column_stack([X[:, 0], levels]), clusters % 3 != zero_level
    others = [0, *(1 + level for level in range(3) if level != zero_level)]
    theirs = sm.GLM(y[kept], X[kept][:, others], F.Poisson()).fit(tol=1e-12)
    theta, limit = np.full(5, -20.0), np.full(5, -2000.0)
    theta[[*others, 4]] = limit[[*others, 4]] = [*theirs.params, 0.0]
    ours = inferred(X, y * kept, theta, [range(1, 4)], family="poisson", limit=limit)
    assert np.flatnonzero(ours.marks == "undetermined").tolist() == undetermined
    assert ours.errors[0, 0] == pytest.approx(theirs.bse[0])
