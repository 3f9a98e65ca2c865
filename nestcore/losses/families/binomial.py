"""Proportions: the share of successes among a row's trials, whose number is the row's weight."""

from typing import ClassVar

import numpy as np

from nestcore.batch import Floats
from nestcore.losses.base import Family, poisson_losses
from nestcore.losses.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT, Link


class Binomial(Family):
    name = "binomial"
    links: ClassVar[tuple[Link, ...]] = (LOGIT, PROBIT, CLOGLOG, LOG, IDENTITY)
    lowest, highest = 0.0, 1.0
    has_dispersion = False

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.curvature_rate = link.tail_rate

    @property
    def convex(self) -> bool:
        return self.link.highest == 1

    def variances(self, means: Floats) -> Floats:
        return means * (1 - means)

    def losses(self, predictors: Floats, targets: Floats) -> Floats:
        successes = poisson_losses(self.link.log_mean(predictors), targets)
        return successes + poisson_losses(self.link.log_complement(predictors), 1 - targets)

    def slopes(self, predictors: Floats, targets: Floats) -> Floats:
        return self._derivative(predictors, targets, 1)

    def observed_curvatures(self, predictors: Floats, targets: Floats) -> Floats:
        return self._derivative(predictors, targets, 2)

    def information(self, predictors: Floats) -> Floats:
        return -_product(self.link.log_mean(predictors, 1), self.link.log_complement(predictors, 1))

    def _derivative(self, predictors: Floats, targets: Floats, order: int) -> Floats:
        successes = _product(targets, self.link.log_mean(predictors, order))
        return -successes - _product(1 - targets, self.link.log_complement(predictors, order))


def _product(shares: Floats, values: Floats) -> Floats:
    """A share of 0 gives 0, even of a value that has overflowed."""
    return shares * np.where(shares, values, 0.0)
