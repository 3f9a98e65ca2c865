import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import ElasticNet, TweedieRegressor

from nestgrad import CodedGLM, InputError

pytestmark = [pytest.mark.xdist_group("glm"), pytest.mark.filterwarnings("ignore:Perfect separation")]

LOG = sm.families.links.Log()
FAMILIES = [
    ("gaussian", None, sm.families.Gaussian()),
    ("poisson", None, sm.families.Poisson()),
    ("gamma", None, sm.families.Gamma(LOG)),
    ("tweedie", None, sm.families.Tweedie(LOG, 1.5)),
    ("tweedie", 3, sm.families.InverseGaussian(LOG)),
]


def problem(positive=False, rows=300):
    random = np.random.default_rng(0)
    X, weights, offset = random.normal(size=(rows, 4)), random.uniform(0.5, 2, rows), random.random(rows)
    means = np.exp(X @ [0.4, -0.3, 0.1, 0] + offset)
    return X, random.gamma(4, means / 4) if positive else random.poisson(means), weights, offset


def test_passes_the_estimator_checks(cluster, passes_the_checks):
    assert passes_the_checks(CodedGLM("poisson", cluster=cluster))


@pytest.mark.parametrize(("name", "power", "family"), FAMILIES)
@pytest.mark.parametrize(("awkward", "unit"), [(False, 1), (True, 1e9), (True, 1e-9)])
def test_agrees_with_statsmodels_to_a_thousandth_of_a_standard_error(
    cluster, name, power, family, awkward, unit
):
    X, y, weights, offset = problem(name == "gamma" or power == 3)
    y, X = y * unit, sm.add_constant(np.round(X * 1024) / 1024)
    # Two timestamps seconds apart, a tiny column and a huge one. statsmodels gets the harmless columns, and
    # its result is carried over, so that its own rounding plays no part.
    mixing = np.eye(5)
    if awkward:
        mixing[:3, 1:3] = [[1.7e9, 1.7e9], [2**20, 2**20], [0, 4]]
        mixing[3, 3], mixing[4, 4] = 2.0**-27, 2.0**40
    start = None if name == "gaussian" else [np.log(y.mean()), 0, 0, 0, 0]
    theirs = sm.GLM(y, X, family, offset, var_weights=weights).fit(start, tol=1e-12, tol_criterion="params")
    back = np.linalg.inv(mixing)
    expected, errors = back @ theirs.params, np.sqrt((back @ theirs.cov_params() @ back.T).diagonal())
    ours = CodedGLM(name, power=power, C=np.inf, standard_errors=True, cluster=cluster)
    ours.fit((X @ mixing)[:, 1:], y, weights, offset)
    assert ours.converged_
    assert np.abs((np.append(ours.intercept_, ours.coef_) - expected) / errors).max() < 1e-3
    np.testing.assert_allclose(
        np.append(ours.standard_errors_.intercept, ours.standard_errors_.coef), errors, 1e-4
    )


@pytest.mark.parametrize(("family", "power"), [("poisson", 1), ("gamma", 2), ("tweedie", 1.5)])
@pytest.mark.parametrize("solver", ["auto", "lbfgs"])
def test_the_penalty_and_the_score_are_scikit_learns(cluster, family, power, solver):
    X, y, weights, _ = problem(family == "gamma")
    theirs = TweedieRegressor(
        power=power, alpha=1 / (0.01 * weights.sum()), tol=1e-12, solver="newton-cholesky"
    )
    theirs.fit(X, y, weights)
    ours = CodedGLM(family, C=0.01, solver=solver, cluster=cluster).fit(sparse.csr_array(X), y, weights)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights), rel=1e-5)


def test_the_gaussian_family_with_an_l1_term_is_the_elastic_net(cluster):
    X, y, _, _ = problem()
    theirs = ElasticNet(1 / (0.01 * len(y)), l1_ratio=0.7, tol=1e-12).fit(X, y)
    ours = CodedGLM(C=0.01, l1_ratio=0.7, standard_errors=True, cluster=cluster).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert 0 < np.isnan(ours.standard_errors_.coef).sum() == (theirs.coef_ == 0).sum() < 4


@pytest.mark.parametrize(
    ("family", "labels", "message"),
    [
        ("poisson", [1, -2, 0], r"y\[1\] is -2, and the poisson family needs labels that are 0 or more"),
        ("gamma", [1, 2, 0], r"y\[2\] is 0, and the gamma family needs labels that are above 0"),
        ("poisson", [0, 0, 0], "every label that has weight is 0"),
        ("gaussian", ["a", "b", "c"], "labels that are numbers"),
        ("logistic", [0, 1, 1], "use CodedLogisticRegression"),
        ("normal", [0, 1, 1], "^family must be one of"),
    ],
)
def test_labels_and_families_that_do_not_fit_are_refused(cluster, family, labels, message):
    with pytest.raises(InputError, match=message):
        CodedGLM(family, cluster=cluster).fit(np.eye(3), labels)


def test_a_frame_with_text_categories_and_gaps_is_encoded_as_a_file_is(cluster):
    X, y, _, _ = problem()
    frame = pd.DataFrame(
        {
            "size": pd.Series(X[:, 0]).mask(X[:, 3] > 1),
            "city": np.where(X[:, 1] > 0, "Oslo", "Bern"),
            "zone": pd.Categorical(np.digitize(X[:, 2], [-1, 1])),
        }
    )
    model = CodedGLM("poisson", C=np.inf, standard_errors=True, cluster=cluster).fit(frame, y)
    assert list(model.coef_names_) == ["size", "city=Bern", "city=Oslo", "zone=0", "zone=1", "zone=2"]
    assert (model.n_features_in_, model.summary().count("reference")) == (3, 2)
    filled = frame.fillna({"size": frame["size"].mean()})
    theirs = sm.GLM.from_formula(
        "y ~ size + city + zone", filled.assign(y=y), family=sm.families.Poisson()
    ).fit()
    np.testing.assert_allclose(model.predict(frame.iloc[:, ::-1]), theirs.predict(filled), rtol=1e-6)
    assert model.standard_errors_.coef[2] == pytest.approx(theirs.bse["city[T.Oslo]"], rel=1e-5)
    assert model.predict(frame[:1].assign(city="Rome")) == model.predict(frame[:1].assign(city="Bern"))
    with pytest.raises(InputError, match="city"):
        model.predict(frame.drop(columns="city"))
    with pytest.raises(InputError, match="data frame"):
        model.predict(X[:, :3])

    gaps = clone(model).fit(frame.assign(city=frame["city"].mask(X[:, 3] < -1)), y)
    assert {entry["name"] for entry in gaps.coef_table_["table"] if entry["note"]} == {"city=Bern", "zone=0"}

    complete = clone(model).set_params(standard_errors=False).fit(filled[["size"]], y)
    np.testing.assert_allclose(complete.predict(frame[["size"]]), complete.predict(filled[["size"]]))
    with pytest.raises(InputError, match="standard_errors=True"):
        complete.summary()
