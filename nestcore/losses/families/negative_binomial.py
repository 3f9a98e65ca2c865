"""Counts whose variance is mean + mean² / theta. As theta grows they become Poisson counts."""

import math

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.base import FreeParameter, PositiveFamily, poisson_losses
from nestcore.losses.links import IDENTITY, LOG, LOGIT, Link
from nestcore.notes import option

_SERIES_FROM = 100.0


class NegativeBinomial(PositiveFamily):
    """Its loss is the binomial one for `label` successes in `label + theta` trials, at odds mean : theta."""

    name, links, parameters = "negative-binomial", (LOG, IDENTITY), ("theta",)
    has_dispersion = False

    def __init__(self, link: Link, theta: float | None = None) -> None:
        super().__init__(link)
        if theta is None:
            beyond = "the labels vary no more than Poisson counts do, so use the poisson family"
            self.free_parameter = FreeParameter("theta", 1e-8, 1e10, beyond)
        elif not 1e-8 <= theta <= 1e10:
            raise InputError(f"{option('theta')} must be from 1e-8 to 1e10, not {theta}")
        self.theta = 1.0 if theta is None else float(theta)
        self.curvature_rate = 1.0 if link is LOG else 2.0

    def variances(self, means: Floats) -> Floats:
        return means + means**2 / self.theta

    def losses_at(self, log_means: Floats, labels: Floats) -> Floats:
        log_odds, log_trials = log_means - math.log(self.theta), np.log(labels + self.theta)
        successes = poisson_losses(log_trials + LOGIT.log_mean(log_odds), labels)
        gaps = -np.log1p(labels / self.theta) - LOGIT.log_complement(log_odds)
        return np.asarray(successes + self.theta * (gaps + np.expm1(-gaps)))

    def slopes_at(self, log_means: Floats, labels: Floats) -> Floats:
        log_odds = log_means - math.log(self.theta)
        return self.information_at(log_means) - labels * LOGIT.log_mean(log_odds, 1)

    def curvatures_at(self, log_means: Floats, labels: Floats) -> Floats:
        return -(labels + self.theta) * LOGIT.log_mean(log_means - math.log(self.theta), 2)

    def information_at(self, log_means: Floats) -> Floats:
        return -self.theta * LOGIT.log_complement(log_means - math.log(self.theta), 1)

    def parameter_derivatives(self, predictors: Floats, targets: Floats) -> Floats:
        """For a large theta the textbook's terms cancel, so they are grouped here into ones that do not."""
        theta, means = self.theta, self.means(predictors)
        excess = (targets - means) / (means + theta)
        log_ratios = np.where(excess > -0.5, np.log1p(excess), np.log((targets + theta) / (means + theta)))
        counts, places = np.unique(np.append(targets, 0.0), return_inverse=True)
        rests = _digamma_less_log(counts + theta)
        first, second = (rests - rests[:, :1])[:, places[:-1]]
        slopes = theta * (excess - log_ratios - first)
        return np.array([slopes, slopes - theta**2 * (second + excess**2 / (targets + theta))])


def _digamma_less_log(x: Floats) -> Floats:
    """ψ(x) − log x, and its derivative."""
    from scipy.special import digamma, polygamma

    r = 1 / x
    series = [
        -r / 2 - r**2 / 12 + r**4 / 120 - r**6 / 252,
        r**2 / 2 + r**3 / 6 - r**5 / 30 + r**7 / 42,
    ]
    return np.where(x < _SERIES_FROM, [digamma(x) - np.log(x), polygamma(1, x) - r], series)
