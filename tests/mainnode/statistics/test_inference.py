"""Standard errors at a given θ, with one kernel in place of the cluster."""

import math
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

from nestcore.batch import Batch
from nestcore.losses.kernel import Kernel
from nestcore.queries import QUERIES
from nestgrad.mainnode.settings import Settings
from nestgrad.mainnode.statistics.inference import infer
from nestgrad.mainnode.statistics.table import table_text, tabulate

LAYOUTS = pytest.mark.parametrize("layout", [np.asfortranarray, sparse.csr_array])


def inferred(
    X,
    y,
    theta,
    /,
    groups=(),
    weights=None,
    offsets=None,
    family="logistic",
    clusters=None,
    limit=None,
    **given,
):
    classes = int(y.max()) + 1 if family == "logistic" else 0
    batch = Batch(X, y.astype(np.int32 if classes else float), weights, offsets, clusters=clusters)
    settings = Settings(1, 0, family=family, **{"C": math.inf, **given})
    kernel = Kernel([batch], classes, settings.make_family().for_classes(classes))

    def ask(theta, query):
        *_, answer = QUERIES[query.kind](kernel, theta, query)
        assert len(answer) == query.size
        return answer

    theta, limit = (None if t is None else np.reshape(t, (X.shape[1] + 1, -1)) for t in (theta, limit))
    return infer(ask, theta, settings, groups, 0 if clusters is None else clusters.max() + 1, limit)


def with_ones(X):
    return np.column_stack([X, np.ones(len(X))])


@pytest.fixture
def random():
    return np.random.default_rng(0)


@LAYOUTS
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("logistic", sm.families.Binomial()),
        ("gaussian", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
        ("tweedie", sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_errors_and_dispersion_are_those_of_statsmodels(random, layout, name, family):
    X, weights, offsets = random.normal(size=(200, 3)), random.uniform(0.5, 3, 200), random.random(200)
    y = random.poisson(np.exp(X[:, 0] / 2)) + (name == "gamma") / 2
    y = y.clip(0, 1) if name == "logistic" else y
    theirs = sm.GLM(y[5:], with_ones(X[5:]), family, offset=offsets[5:], var_weights=weights[5:]).fit(
        tol=1e-13
    )
    weights[:5] = 0
    ours = inferred(layout(X), y, theirs.params, weights=weights, offsets=offsets, family=name)
    np.testing.assert_allclose(ours.errors[:, 0], theirs.bse, rtol=1e-6)
    assert (ours.dispersion or 1) == pytest.approx(theirs.scale)
    first = tabulate(ours, "abc", [])["table"][1]
    expected = [theirs.tvalues[0], theirs.pvalues[0], *theirs.conf_int()[0]]
    assert [first[key] for key in ("z", "p", "low", "high")] == pytest.approx(expected, rel=1e-4)


def exact_variances(X):
    """The diagonal of (XᵀX)⁻¹ in rational numbers."""
    X = np.vectorize(Fraction)(X)
    rows = np.hstack([X.T @ X, np.eye(X.shape[1], dtype=int).astype(object)])
    for index in range(len(rows)):
        pivot = rows[index] / rows[index, index]
        rows -= np.outer(rows[:, index], pivot)
        rows[index] = pivot
    return rows[:, len(rows) :].diagonal().astype(float)


@LAYOUTS
@pytest.mark.parametrize("kind", ["timestamps", "powers", "scales"])
def test_badly_conditioned_columns_keep_their_digits(random, layout, kind):
    start = 1.7e9 + 1e7 * random.random(60)
    X = {
        "timestamps": np.column_stack([start, start + random.random(60), 1e11 + random.normal(size=60)]),
        "powers": np.vander(random.uniform(3, 9, 60), 10)[:, :-1],
        "scales": random.normal(size=(60, 3)) * [1e-30, 1, 1e40],
    }[kind]
    ours = inferred(layout(X), random.normal(size=60), np.zeros(X.shape[1] + 1), family="gaussian")
    np.testing.assert_allclose(ours.errors[:, 0] ** 2 / ours.dispersion, exact_variances(with_ones(X)), 1e-4)


@LAYOUTS
@pytest.mark.parametrize("classes", [2, 3])
def test_aliased_columns_and_first_levels_give_way_as_in_r(random, layout, classes):
    numbers, levels = random.normal(size=(300, 2)), np.eye(3)[random.integers(3, size=300)]
    X = np.column_stack([numbers, levels, numbers @ [0.1, 7] + 1e3, np.zeros(300), np.full(300, 0.3)])
    y, kept = random.integers(classes, size=300), [0, 1, 3, 4, 8]
    theirs = sm.MNLogit(y, with_ones(X)[:, kept]).fit(disp=False)
    scores = with_ones(X)[:, kept] @ theirs.params
    if classes > 2:
        scores = np.column_stack([np.zeros(300), scores]) + numbers[:, :1]
    ours = inferred(layout(X), y, np.linalg.lstsq(with_ones(X), scores, 1e-13)[0], [range(2, 5)])
    np.testing.assert_allclose(ours.theta[kept, 1 - classes :], theirs.params, atol=1e-6)
    np.testing.assert_allclose(ours.errors[kept, 1 - classes :], theirs.bse, rtol=1e-6)
    assert not ours.theta[[2, 5, 6, 7]].any()
    assert ours.marks[[2, 5, 6, 7], -1].tolist() == ["reference", "aliased", "aliased", "aliased"]
    text = table_text(
        tabulate(ours, ["a", "b", "c=1", "c=2", "c=3", "sum", "zero", "one\n"], "xyz"[:classes])
    )
    assert "before them: 'sum', 'zero', 'one\\n'" in text
    assert ("reference class, 'x'" in text) == (classes > 2) == ("z: c=2" in text)


def test_without_an_intercept_the_first_categorical_keeps_every_level(random):
    X = np.hstack([np.eye(2)[random.integers(2, size=40)] for _ in range(2)])
    groups = [range(2), range(2, 4)]
    ours = inferred(X, random.random(40), np.zeros(5), groups, family="gaussian", fit_intercept=False)
    assert [entry["note"] for entry in tabulate(ours, "abcd", [])["table"]] == [None, None, "reference", None]


def test_a_row_that_has_no_curvature_does_not_hide_the_others(random):
    X, y = random.normal(size=(100, 2)), random.integers(2, size=100)
    theirs = sm.Logit(y, with_ones(X)).fit(disp=False)
    sentinel = np.full(2, 1e9 * np.sign(theirs.params[:2].sum()))
    ours = inferred(np.vstack([X, sentinel]), np.append(y, 1), theirs.params)
    np.testing.assert_allclose(ours.errors[:, 0], theirs.bse)


def test_a_ridge_counts_as_a_prior_and_uses_fewer_degrees_of_freedom(random):
    X, y = random.normal(size=(30, 3))[:, [0, 1, 2, 2]], random.normal(size=30)
    ridge = Ridge(alpha=10).fit(X, y)
    ours = inferred(X, y, np.append(ridge.coef_, ridge.intercept_), family="gaussian", C=0.1)
    inverse = np.linalg.inv((gram := with_ones(X).T @ with_ones(X)) + np.diag([10, 10, 10, 10, 0]))
    dispersion = np.square(y - ridge.predict(X)).sum() / (30 - np.trace(inverse @ gram))
    np.testing.assert_allclose(ours.errors[:, 0] ** 2, dispersion * inverse.diagonal())
    np.testing.assert_array_equal(ours.theta[:-1, 0], ridge.coef_)
    assert ours.aliased == [3]


def test_with_a_penalty_every_class_has_errors_and_zeros_have_none(random):
    X, y = random.normal(size=(90, 2)), random.integers(3, size=90)
    model = LogisticRegression().fit(X, y)
    theta = np.vstack([model.coef_.T, model.intercept_])
    rows = zip(with_ones(X), model.predict_proba(X), strict=True)
    hessian = sum(np.kron(np.outer(x, x), np.diag(p) - np.outer(p, p)) for x, p in rows)
    expected = np.linalg.pinv(hessian + np.diag([1] * 6 + [0] * 3), 1e-10).diagonal()
    ours = inferred(X, y, theta + np.array([[0], [0], [5]]), C=1)
    np.testing.assert_allclose(ours.errors.ravel() ** 2, expected)
    np.testing.assert_allclose(ours.theta, theta)
    theta[0, 1] = 0
    lasso = inferred(X, y, theta, C=1, l1_ratio=0.5)
    np.testing.assert_array_equal(np.isnan(lasso.errors), theta == 0)


def test_a_saturated_model_has_no_dispersion(random):
    ours = inferred(random.normal(size=(3, 2)), random.random(3), np.zeros(3), family="gaussian")
    assert ours.dispersion is None
    assert "cannot be estimated" in table_text(tabulate(ours, "ab", []))
