"""A family that nestgrad does not have, with a link that it does not have: all that it takes to add one."""

import math

import numpy as np

from nestcore.losses.base import Family
from nestcore.losses.families import FAMILIES
from nestcore.losses.links import Link


class LogLog(Link):
    name = "loglog"

    def predictor(self, mean):
        return -math.log(-math.log(mean))

    def log_mean(self, predictors, order=0):
        return -((-1) ** order) * np.exp(-predictors)


class QuasiBinomial(Family):
    """Shares strictly between 0 and 1, whose variance has a dispersion."""

    name, links = "quasi-binomial", (LogLog(),)
    lowest, lowest_allowed, highest = 0.0, False, 0.999
    curvature_rate = 10.0

    def variances(self, means):
        return means * (1 - means)

    def losses(self, predictors, targets):
        means = self.means(predictors)
        return targets * np.log(targets / means) + (1 - targets) * np.log((1 - targets) / (1 - means))

    def slopes(self, predictors, targets):
        means = self.means(predictors)
        return (means - targets) / (1 - means) * np.exp(-predictors)

    def observed_curvatures(self, predictors, targets):
        means = self.means(predictors)
        own = (1 - targets) * means * (np.exp(-predictors) / (1 - means)) ** 2
        return own - self.slopes(predictors, targets)


FAMILIES[QuasiBinomial.name] = QuasiBinomial
