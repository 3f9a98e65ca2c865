"""Every family with every link, against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.exceptions import ConvergenceWarning

from nestcore.losses.families import FAMILIES
from nestgrad import CodedGLM, CodedLogisticRegression, CodedLogisticRegressionCV, InputError

pytestmark = [pytest.mark.xdist_group("families"), pytest.mark.filterwarnings("ignore:The .* link function")]

L = sm.families.links
LINKS = {"logit": L.Logit, "probit": L.Probit, "cloglog": L.CLogLog, "log": L.Log, "identity": L.Identity}
THEIRS = {
    "logistic": sm.families.Binomial,
    "binomial": sm.families.Binomial,
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
    "gamma": sm.families.Gamma,
    "tweedie": lambda link: sm.families.Tweedie(link, 1.5),
    "negative-binomial": lambda link: sm.families.NegativeBinomial(link, alpha=1 / 2.5),
}
PAIRS = [(name, link.name) for name, family in FAMILIES.items() for link in family.links]


def table(family, rows=400):
    random = np.random.default_rng(1)
    X, trials = random.uniform(-1, 1, (rows, 3)), random.integers(1, 9, rows)
    shares = 0.4 + X @ [0.15, -0.1, 0]
    y = {
        "logistic": random.binomial(1, shares),
        "binomial": random.binomial(trials, shares) / trials,
        "poisson": random.poisson(8 * shares),
        "tweedie": random.poisson(8 * shares) * random.gamma(9, 0.1, rows),
        "negative-binomial": random.poisson(8 * shares * random.gamma(2.5, 1 / 2.5, rows)),
    }.get(family, random.gamma(4, 1000 * shares))
    return X, y, trials.astype(float)


def estimator(family, **parameters):
    parameters = {"C": np.inf, "standard_errors": True, **parameters}
    if family == "logistic":
        return CodedLogisticRegression(**parameters)
    return CodedGLM(family, **{"theta": 2.5 if family == "negative-binomial" else None, **parameters})


def reference(family, link, X, y, weights=None, offset=None, **options):
    model = sm.GLM(y, sm.add_constant(X), THEIRS[family](LINKS[link]()), offset, var_weights=weights)
    return model.fit(tol=1e-13, tol_criterion="params", rtol=1e-13, **options)


def flat(intercept, coef):
    return np.append(intercept, coef)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_estimates_errors_and_predictions_are_those_of_statsmodels(cluster, family, link):
    X, y, weights = table(family)
    theirs = reference(family, link, X, y, weights)
    ours = pickle.loads(pickle.dumps(estimator(family, link=link, cluster=cluster).fit(X, y, weights)))
    assert ours.converged_
    assert np.abs((flat(ours.intercept_, ours.coef_) - theirs.params) / theirs.bse).max() < 1e-4
    errors = ours.standard_errors_
    np.testing.assert_allclose(flat(errors.intercept, errors.coef), theirs.bse, 1e-6)
    means = ours.predict_proba(X)[:, 1] if family == "logistic" else ours.predict(X)
    np.testing.assert_allclose(means, theirs.fittedvalues, 1e-5)
    assert 2 * ours.objective_ * weights.sum() == pytest.approx(theirs.deviance, rel=1e-10)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separated_rows_are_never_called_converged(cluster, link):
    X, y, _ = table("logistic")
    X[:, 2] = (np.arange(len(y)) < 30) * y
    with pytest.warns(ConvergenceWarning, match="separated"):
        ours = estimator("binomial", link=link, cluster=cluster).fit(X, y)
    assert not ours.converged_
    assert [row["note"] for row in ours.coef_table_["table"]] == [None, None, None, "undetermined"]
    theirs = reference("binomial", link, X[X[:, 2] == 0, :2], y[X[:, 2] == 0])
    np.testing.assert_allclose(ours.standard_errors_.coef[:2], theirs.bse[1:], 1e-5)


@pytest.mark.parametrize(("family", "link"), [("poisson", "identity"), ("binomial", "log")])
def test_an_optimum_at_an_impossible_mean_is_never_called_converged(cluster, family, link):
    x = np.linspace(0, 1, 60)
    y = np.round(np.exp(6 * x - 3)) if family == "poisson" else 1.0 * (x + 0.2 * np.sin(99 * x) > 0.4)
    with pytest.warns(ConvergenceWarning, match="edge of the possible"):
        assert not estimator(family, link=link, cluster=cluster).fit(x[:, None], y).converged_


def test_a_scorer_of_cross_validation_sees_the_link(cluster):
    X, y, _ = table("logistic")

    def own(model, X, y):
        return np.log(model.predict_proba(X)[np.arange(len(y)), y]).mean()

    fits = [
        CodedLogisticRegressionCV(Cs=[1.0], cv=2, link="cloglog", scoring=scoring, cluster=cluster).fit(X, y)
        for scoring in ("neg_log_loss", own)
    ]
    np.testing.assert_allclose(fits[0].scores_, fits[1].scores_, 1e-9)


@pytest.mark.parametrize("theta", [0.05, 2.5, 60])
def test_theta_is_the_maximum_of_the_likelihood(cluster, theta):
    random = np.random.default_rng(0)
    X, offset = random.normal(size=(2000, 2)), random.random(2000)
    y = random.poisson(np.exp(2 + X @ [0.5, -0.3] + offset) * random.gamma(theta, 1 / theta, 2000))
    ours = estimator("negative-binomial", theta=None, cluster=cluster).fit(X, y, offset=offset)
    theirs = sm.NegativeBinomial(y, sm.add_constant(X), offset=offset).fit(
        [2, 0.5, -0.3, 1 / theta], method="newton", tol=1e-12, disp=0
    )
    assert ours.converged_
    np.testing.assert_allclose([ours.intercept_, *ours.coef_, 1 / ours.theta_], theirs.params, 2e-6)
    assert ours.n_rounds_ < 50


def test_counts_without_overdispersion_have_no_theta(cluster):
    X, y, _ = table("binomial")
    with pytest.warns(ConvergenceWarning, match="use the poisson family"):
        ours = estimator("negative-binomial", theta=None, cluster=cluster).fit(X, np.round(4 * y))
    assert not ours.converged_
    np.testing.assert_allclose(ours.coef_, reference("poisson", "log", X, np.round(4 * y)).params[1:], 1e-5)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"family": "poisson", "link": "probit"}, "link must be one of log, identity for the poisson"),
        ({"family": "poisson", "theta": 2}, "theta is for the negative-binomial family"),
        ({"family": "negative-binomial", "theta": 0}, "theta must be from"),
        ({"family": "binomial"}, "labels that are from 0 to 1"),
        ({"family": "poisson", "link": "identity", "fit_intercept": False}, "needs an intercept"),
    ],
)
def test_what_makes_no_sense_is_refused(cluster, parameters, message):
    with pytest.raises(InputError, match=message):
        CodedGLM(**parameters, cluster=cluster).fit(*table("poisson")[:2])


def test_only_the_logit_link_serves_three_classes(cluster):
    with pytest.raises(InputError, match="the probit link is for two classes"):
        CodedLogisticRegression(link="probit", cluster=cluster).fit(np.eye(6), [0, 1, 2] * 2)


def test_an_offset_that_is_no_logarithm_is_questioned(cluster):
    X, y, _ = table("poisson")
    with pytest.warns(UserWarning, match="does not look like a logarithm"):
        CodedGLM("poisson", cluster=cluster).fit(X, y, offset=np.arange(len(y)) % 30)


@pytest.fixture
def policies():
    X, y, _ = table("poisson")
    years, customers = np.arange(len(y)) % 5 / 2, [f"C{k % 80}" for k in range(len(y))]
    return pd.DataFrame(X, columns=list("abc")).assign(years=years, customer=customers), y * (years > 0)


def test_exposures_and_clusters_are_columns_or_arrays(cluster, policies):
    frame, y = policies
    X, years, kept = frame[list("abc")].to_numpy(), frame.years.to_numpy(), frame.years > 0
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(frame.customer[kept])[0]}}
    theirs = reference("poisson", "log", X[kept], y[kept], offset=np.log(years[kept]), **clusters)
    named = CodedGLM("poisson", C=np.inf, exposure="years", cluster_by="customer", cluster=cluster).fit(
        frame, y
    )
    given = CodedGLM("poisson", C=np.inf, cluster=cluster).fit(
        X, y, exposure=years, cluster_by=frame.customer
    )
    for ours, arguments in [(named, {"X": frame}), (given, {"X": X, "exposure": years})]:
        np.testing.assert_allclose(
            flat(ours.standard_errors_.intercept, ours.standard_errors_.coef), theirs.bse, 1e-6
        )
        means = ours.predict(**arguments)
        np.testing.assert_allclose(means[kept], theirs.fittedvalues, 1e-6)
        assert not means[~kept].any()
        assert ours.score(y=y, **arguments) == pytest.approx(1 - theirs.deviance / theirs.null_deviance)
    with pytest.warns(UserWarning, match="fitted with an exposure"):
        given.predict(X)


@pytest.mark.parametrize(
    ("parameters", "given", "message"),
    [
        ({}, {"exposure": np.zeros(400)}, "the exposure is 0, but the label is not"),
        ({}, {"exposure": -np.ones(400)}, "is -1"),
        ({"link": "identity"}, {"exposure": np.ones(400)}, "needs the log link"),
        ({}, {"cluster_by": [1.0, np.nan] * 200}, "missing values"),
        ({}, {"cluster_by": ["a", None] * 200}, "missing values"),
        ({}, {"cluster_by": [1] * 400}, "at least 2 groups"),
        ({"covariance": "classical"}, {"cluster_by": [1, 2] * 200}, "leave out covariance"),
        ({"exposure": "years"}, {}, "must be a data frame"),
    ],
)
def test_bad_exposures_and_clusters_are_refused(cluster, parameters, given, message):
    with pytest.raises(InputError, match=message):
        CodedGLM("poisson", cluster=cluster, **parameters).fit(*table("poisson")[:2], **given)


def test_fold_by_holds_whole_groups_out(cluster, policies):
    frame, y = policies
    seen = []

    def note_groups(model, X, y):
        seen.append(set(X[:, 0]))
        return 0.0

    frame = frame.assign(a=pd.factorize(frame.customer)[0])
    model = CodedLogisticRegressionCV(
        Cs=[1.0], cv=4, fold_by="customer", scoring=note_groups, cluster=cluster
    )
    assert model.fit(frame, y > 2).coef_names_.tolist() == ["a", "b", "c", "years"]
    assert [len(groups) for groups in seen] == [20] * 4
    assert len(set.union(*seen)) == 80
