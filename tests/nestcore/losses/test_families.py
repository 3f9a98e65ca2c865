import numpy as np
import pytest
from sklearn.metrics import mean_tweedie_deviance

from nestcore.errors import InputError
from nestcore.losses.families import make_family

CASES = [("gaussian", None, 0), ("poisson", None, 1), ("gamma", None, 2), ("tweedie", None, 1.5)]
CASES += [("tweedie", power, power) for power in (1, 1.1, 2, 2.5, 3)]


@pytest.mark.parametrize(("name", "power", "exponent"), CASES)
def test_the_loss_is_half_the_deviance_and_has_these_derivatives(name, power, exponent):
    family, random = make_family(name, power), np.random.default_rng(0)
    scores, labels = random.normal(size=(2, 50)), random.exponential(size=50)
    labels[:5] *= exponent >= 2
    expected = mean_tweedie_deviance(labels, family.means(scores[1]), power=exponent)
    assert 2 * family.losses(scores, labels)[1].mean() == pytest.approx(expected, rel=1e-12)

    def derivative(function):
        return (function(scores + 1e-6, labels) - function(scores - 1e-6, labels)) / 2e-6

    np.testing.assert_allclose(family.slopes(scores, labels), derivative(family.losses), 1e-6, 1e-7)
    np.testing.assert_allclose(
        family.observed_curvatures(scores, labels), derivative(family.slopes), 1e-6, 1e-7
    )
    np.testing.assert_allclose(family.information(scores), family.curvatures(scores, family.means(scores)))


def test_a_large_count_that_is_fitted_well_keeps_its_digits():
    loss = make_family("poisson").losses(np.log([1e15]) + 1e-6, np.array([1e15]))
    assert loss == pytest.approx(1e15 * 1e-12 / 2, rel=1e-5)


def test_each_family_knows_its_labels():
    labels = np.array([-1, 0, 0.5, np.inf, np.nan])
    accepted = {name: make_family(name).accepts(labels).sum() for name, _, _ in CASES}
    assert accepted == {"gaussian": 3, "poisson": 2, "tweedie": 2, "gamma": 1}


@pytest.mark.parametrize(
    ("name", "power", "message"),
    [("tweedie", 0.5, "from 1"), ("tweedie", np.nan, "from 1"), ("gamma", 2, "for the tweedie")],
)
def test_a_power_that_means_nothing_is_refused(name, power, message):
    with pytest.raises(InputError, match=message):
        make_family(name, power)
