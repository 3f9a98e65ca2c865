"""What each family states of itself, checked numerically for every link."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import mean_tweedie_deviance

from nestcore.errors import InputError
from nestcore.losses import make_loss
from nestcore.losses.families import FAMILIES, make_family, needed_abilities
from nestcore.messages import GRADIENT, Problem, Query
from nestcore.queries import abilities, needed_for

CASES = [{"family": name, "link": link.name} for name, kind in FAMILIES.items() for link in kind.links]
CASES += [{"family": "tweedie", "power": power} for power in (1, 1.1, 2, 2.5, 3)]
CASES += [{"family": "negative-binomial", "theta": theta} for theta in (1e-3, 1e9)]
EVERY = pytest.mark.parametrize("options", CASES, ids=lambda options: "-".join(map(str, options.values())))


def rows(family):
    random = np.random.default_rng(0)
    scores = np.array([family.link.predictor(mean) for mean in random.uniform(0.05, 0.95, 50)])
    labels = np.append([0.0, 1.0], random.random(48))
    labels = np.where(family.accepts(labels), labels, 0.5)
    return scores, family.targets(labels.round().astype(int) if family.has_classes else labels)


def derivative(function, at, step=1e-6):
    return (function(at + step) - function(at - step)) / (2 * step)


@EVERY
def test_the_derivatives_and_the_variance_fit_the_loss(options):
    family = make_family(**options).for_classes(2)
    scores, targets = rows(family)
    for function, below in [(family.slopes, family.losses), (family.observed_curvatures, family.slopes)]:
        expected = derivative(lambda at, below=below: below(at, targets), scores)
        np.testing.assert_allclose(function(scores, targets), expected, 1e-6, 1e-7)
    means = family.means(scores)
    information = derivative(family.means, scores) ** 2 / family.variances(means)
    np.testing.assert_allclose(family.information(scores), information, 1e-6)
    if not family.has_classes:
        np.testing.assert_allclose(family.observed_curvatures(scores, means), information, 1e-6)
        np.testing.assert_allclose(family.losses(scores, means), 0, atol=1e-20)


@EVERY
@np.errstate(all="ignore")
def test_a_convex_loss_keeps_its_promises_far_into_the_tails(options):
    family = make_family(**options).for_classes(2)
    scores, targets = np.linspace(-60, 60, 12001)[:, None], rows(family)[1][:4]
    if family.fisher_scoring:
        np.testing.assert_array_equal(family.curvatures(scores, targets), family.information(scores))
        return
    curvatures = family.observed_curvatures(scores, targets)
    assert (curvatures >= 0).all()
    rates = np.abs(np.diff(np.log(np.where(curvatures > 1e-290, curvatures, np.nan)), axis=0)) / 0.01
    assert np.nanmax(rates) <= family.curvature_rate + 1e-6
    for direction in (-1, 1):
        far = np.full(4, 1e9 * direction)
        escaped = family.escapes(targets) == direction
        np.testing.assert_array_equal(family.losses(far, targets) == 0, escaped)
        assert not family.slopes(far, targets)[escaped].any()
        assert not family.information(far)[escaped].any()
    assert bool(family.separation) == family.escapes(targets).any()


@pytest.mark.parametrize("power", [1, 1.1, 1.5, 2, 2.5, 3])
def test_the_loss_is_half_the_deviance(power):
    family = make_family("tweedie", power)
    scores, labels = rows(family)
    expected = mean_tweedie_deviance(labels, family.means(scores), power=power)
    assert 2 * family.losses(scores, labels).mean() == pytest.approx(expected, rel=1e-12)


def test_a_row_that_is_fitted_well_keeps_its_digits():
    loss = make_family("poisson").losses(np.log([1e15]) + 1e-6, np.array([1e15]))
    assert loss == pytest.approx(1e15 * 1e-12 / 2, rel=1e-5)
    loss = make_family("binomial").losses(np.array([1e-8]), np.array([0.5]))
    assert loss == pytest.approx(0.25 * 1e-16 / 2, rel=1e-5, abs=0)


@pytest.mark.parametrize("theta", [0.01, 3, 500])
def test_the_derivatives_in_theta_are_those_of_the_likelihood(theta):
    scores, counts = np.linspace(-2, 5, 30), np.arange(30.0) ** 2 % 41

    def likelihood(logarithm):
        size = np.exp(logarithm)
        return -stats.nbinom.logpmf(counts, size, size / (size + np.exp(scores)))

    first, second = make_family("negative-binomial", theta=theta).parameter_derivatives(scores, counts)
    np.testing.assert_allclose(first, derivative(likelihood, np.log(theta), 1e-4), 1e-6, 1e-7)
    expected = derivative(lambda at: derivative(likelihood, at, 1e-3), np.log(theta), 1e-3)
    np.testing.assert_allclose(second, expected, 1e-4, 1e-5)


def test_each_family_knows_its_labels():
    labels = np.array([-1, 0, 0.5, 2, np.inf, np.nan])
    accepted = {"gaussian": 4, "poisson": 3, "tweedie": 3, "negative-binomial": 3, "gamma": 2, "binomial": 2}
    assert {name: make_family(name).accepts(labels).sum() for name in accepted} == accepted


@EVERY
def test_workers_get_the_same_family_and_earlier_ones_none_that_they_would_mistake(options):
    family = make_family(**options)
    theirs = make_loss(family.problem(1, 2 * family.has_classes))
    assert (theirs.to_json(), theirs.fisher_scoring) == (family.to_json(), family.fisher_scoring)
    known = {f"loss:{name}" for name in ("gaussian", "poisson", "gamma", "tweedie")}
    is_old = family.link is family.links[0] and "binomial" not in family.name
    assert needed_abilities(family) <= abilities()
    assert (needed_abilities(family) <= known) == is_old


def test_observed_and_expected_curvatures_never_meet_in_one_sum():
    earlier, scores, labels = (
        make_loss(Problem(1, 0, "tweedie", {"power": 3})),
        np.zeros(2),
        np.array([0.1, 2]),
    )
    assert earlier.curvatures(scores, labels).tolist() == [0, 3]
    problem = make_family("tweedie", 3).problem(1, 0)
    assert make_loss(problem).curvatures(scores, labels).tolist() == [1, 1]
    assert not needed_for(problem, GRADIENT)
    assert needed_for(problem, Query("hessian")) == {"curvature:expected"} <= abilities()


@pytest.mark.parametrize(
    ("name", "power", "message"),
    [("tweedie", 0.5, "from 1"), ("tweedie", np.nan, "from 1"), ("gamma", 2, "for the tweedie")],
)
def test_a_power_that_means_nothing_is_refused(name, power, message):
    with pytest.raises(InputError, match=message):
        make_family(name, power)
