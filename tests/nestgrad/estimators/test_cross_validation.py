import numpy as np
import pytest
from sklearn.datasets import make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import GroupKFold, ShuffleSplit, TimeSeriesSplit

from nestgrad import Cluster, CodedLogisticRegression, CodedLogisticRegressionCV, Faults, InputError

pytestmark = pytest.mark.xdist_group("cross-validation")

CS = [1, 0.01, 100]


def problem(classes=2, rows=150):
    return make_classification(
        rows, 6, n_informative=4, n_redundant=0, n_classes=classes, flip_y=0.2, random_state=0
    )


def theirs(**parameters):
    defaults = {"Cs": CS, "l1_ratios": (0,), "scoring": "neg_log_loss", "solver": "newton-cholesky"}
    return LogisticRegressionCV(
        tol=1e-10, max_iter=10_000, use_legacy_attributes=False, **defaults | parameters
    )


def assert_same(ours, expected):
    np.testing.assert_allclose(ours.scores_, expected.scores_, atol=1e-6)
    np.testing.assert_allclose(ours.coefs_paths_, expected.coefs_paths_, atol=1e-4)
    assert (ours.C_, ours.l1_ratio_) == (expected.C_, expected.l1_ratio_)
    np.testing.assert_allclose(ours.coef_, expected.coef_, atol=1e-5)


def test_passes_the_estimator_checks(cluster, passes_the_checks):
    assert passes_the_checks(CodedLogisticRegressionCV(Cs=[1], cv=2, cluster=cluster))


@pytest.mark.parametrize(
    ("classes", "parameters"),
    [
        (2, {"cv": 12}),
        (3, {"cv": 3}),
        (2, {"cv": 3, "scoring": "roc_auc", "fit_intercept": False}),
        (2, {"cv": TimeSeriesSplit(3)}),
        (2, {"cv": ShuffleSplit(3, test_size=0.3, train_size=0.5, random_state=0)}),
        (2, {"cv": 2, "l1_ratios": (1, 0.5), "Cs": [0.1, 1]}),
    ],
    ids=str,
)
def test_scores_and_chooses_as_scikit_learn_does(cluster, classes, parameters):
    X, y = problem(classes)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    ours = CodedLogisticRegressionCV(cluster=cluster, **{"Cs": CS} | parameters).fit(X, y, weights)
    solver = {"solver": "saga"} if "l1_ratios" in parameters else {}
    assert_same(ours, theirs(**parameters, **solver).fit(X, y, weights))


def test_tall_data_shares_its_rounds_among_the_folds(cluster):
    X, y = problem(rows=60_000)
    X[:, 0] += 1e5
    ours = CodedLogisticRegressionCV(Cs=[1e-4, 1e-2], cluster=cluster).fit(X, y)
    X[:, 0] -= 1e5
    np.testing.assert_allclose(ours.scores_, theirs(Cs=[1e-4, 1e-2]).fit(X, y).scores_, atol=1e-7)
    assert ours.n_rounds_ < 30


@pytest.mark.parametrize("scheme", ["nested", "cover", "fixed", "pool"])
def test_scores_and_errors_are_the_same_under_every_scheme_with_failing_workers(failing, cluster, scheme):
    X, y = problem()
    groups = np.arange(len(y)) % 7
    model = CodedLogisticRegressionCV(Cs=[0.1, 1], cv=GroupKFold(2), standard_errors=True, cluster=cluster)
    expected = model.fit(X, y, groups=groups).scores_
    model.set_params(cluster=failing, scheme=scheme, tolerance=2).fit(X, y, groups=groups)
    np.testing.assert_allclose(model.scores_, expected, rtol=1e-7)
    plain = CodedLogisticRegression(C=model.C_, standard_errors=True, cluster=cluster).fit(X, y)
    np.testing.assert_allclose(model.standard_errors_.coef, plain.standard_errors_.coef, rtol=1e-6)


@pytest.fixture(scope="module")
def failing():
    with Cluster(4, faults=Faults(fail_prob=0.1, delay_rate=500)) as cluster:
        yield cluster


def test_says_which_penalties_did_not_converge(cluster):
    X, y = problem()
    X[:, 0] = y
    with pytest.warns(ConvergenceWarning) as caught:
        CodedLogisticRegressionCV(Cs=[1, np.inf], cv=2, cluster=cluster).fit(X, y)
    assert any("some folds did not converge at C = inf," in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"Cs": 0}, "Cs must give one or more numbers"),
        ({"Cs": [1, -1]}, "Cs must be above 0"),
        ({"l1_ratios": [2]}, "l1_ratios must be from 0 to 1"),
        ({"cv": [([0, 0, 1], [2])]}, "names a row twice"),
        ({"cv": [(range(100), [])]}, "fold 1 has no rows to score"),
    ],
)
def test_bad_parameters_are_refused(cluster, parameters, message):
    with pytest.raises(InputError, match=message):
        CodedLogisticRegressionCV(cluster=cluster, **parameters).fit(*problem())
