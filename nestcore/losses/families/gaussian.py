"""Least squares."""

import math

import numpy as np

from nestcore.batch import Floats
from nestcore.losses.base import Family
from nestcore.losses.links import IDENTITY, LOG, Link
from nestcore.moments import Moments


class Gaussian(Family):
    name, links = "gaussian", (IDENTITY, LOG)
    link: Link = IDENTITY  # for estimators that were pickled before there were links

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.quadratic = link is IDENTITY
        self.curvature_rate = 0.0 if self.quadratic else 2.0

    def variances(self, means: Floats) -> Floats:
        return np.ones_like(means)

    def losses(self, predictors: Floats, targets: Floats) -> Floats:
        return np.square(self.means(predictors) - targets) / 2

    def slopes(self, predictors: Floats, targets: Floats) -> Floats:
        means = self.means(predictors)
        return means - targets if self.quadratic else (means - targets) * means

    def observed_curvatures(self, predictors: Floats, targets: Floats) -> Floats:
        means = self.means(predictors)
        return np.ones_like(means) if self.quadratic else (2 * means - targets) * means

    def predictor_unit(self, moments: Moments) -> float:
        """Labels that differ in their last digits alone cannot be fitted to a share of that difference."""
        if not self.quadratic:
            return 1.0
        spread = math.sqrt(moments.label_variance + moments.offset_variance)
        return max(spread, 1e-7 * abs(moments.label_mean), 1e-7 * abs(moments.offset_mean)) or 1.0
