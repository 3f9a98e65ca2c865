"""Losses for labels that are quantities: the families of generalised linear models.

A row's loss is half its deviance, so it is 0 where the mean equals the label. Every function works entry by
entry on linear predictors, and broadcasts the labels against them.
"""

import math
from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.base import Loss
from nestcore.messages import Problem
from nestcore.moments import Moments

FAMILIES = ("gaussian", "poisson", "gamma", "tweedie")
DEFAULT_POWER = 1.5
MAX_POWER = 3.0


class Family(Loss):
    name: str
    label_range: str
    """Completes "labels that are …"."""
    has_dispersion = True
    """Whether the labels' variance has a factor that must be estimated."""

    @abstractmethod
    def accepts(self, labels: Floats) -> NDArray[np.bool_]: ...

    @abstractmethod
    def link(self, mean: float) -> float: ...

    @abstractmethod
    def means(self, predictors: Floats) -> Floats: ...

    @abstractmethod
    def information(self, predictors: Floats) -> Floats:
        """The curvature that is expected if the model is right, from which R takes its standard errors."""

    def curvatures(self, predictors: Floats, targets: Floats) -> Floats:
        return self.information(predictors)

    def starting_intercept(self, moments: Moments) -> float:
        return self.link(moments.label_mean)

    def typical_curvature(self, moments: Moments) -> float:
        return float(self.information(np.array(self.link(moments.label_mean))))


class Gaussian(Family):
    name, label_range = "gaussian", "finite"
    quadratic = True

    def accepts(self, labels: Floats) -> NDArray[np.bool_]:
        return np.isfinite(labels)

    def link(self, mean: float) -> float:
        return mean

    def means(self, predictors: Floats) -> Floats:
        return predictors

    def losses(self, predictors: Floats, targets: Floats) -> Floats:
        return np.square(predictors - targets) / 2

    def slopes(self, predictors: Floats, targets: Floats) -> Floats:
        return predictors - targets

    def information(self, predictors: Floats) -> Floats:
        return np.ones_like(predictors)

    def predictor_unit(self, moments: Moments) -> float:
        """Labels that differ in their last digits alone cannot be fitted to a share of that difference."""
        spread = math.sqrt(moments.label_variance + moments.offset_variance)
        return max(spread, 1e-7 * abs(moments.label_mean), 1e-7 * abs(moments.offset_mean)) or 1.0


class Tweedie(Family):
    """The log link, and a variance that grows as mean ** power: Poisson at 1, gamma at 2."""

    def __init__(self, name: str, power: float) -> None:
        self.name, self.power = name, power
        self.label_range = "0 or more" if power < 2 else "above 0"
        self.has_dispersion = name != "poisson"

    def accepts(self, labels: Floats) -> NDArray[np.bool_]:
        return (labels >= 0 if self.power < 2 else labels > 0) & (labels < math.inf)

    def link(self, mean: float) -> float:
        return math.log(mean) if mean else 0.0  # labels that are all 0 have no best predictor

    def means(self, predictors: Floats) -> Floats:
        return np.exp(predictors)

    def losses(self, predictors: Floats, targets: Floats) -> Floats:
        """In terms of log(label / mean), so that a well-fitted row keeps its digits however large it is."""
        power, zero = self.power, targets == 0
        positive = np.where(zero, 1.0, targets)
        gaps = np.log(positive) - predictors
        losses: Floats = positive ** (2 - power) * (_growth(power - 1, gaps) - _growth(power - 2, gaps))
        return np.where(zero, self.information(predictors) / (2 - power), losses) if zero.any() else losses

    def slopes(self, predictors: Floats, targets: Floats) -> Floats:
        return self.information(predictors) - self._pull(predictors, targets)

    def information(self, predictors: Floats) -> Floats:
        return np.exp((2 - self.power) * predictors)

    def curvatures(self, predictors: Floats, targets: Floats) -> Floats:
        """Beyond power 2 the true curvature is negative for small labels. Those rows count as flat."""
        power = self.power
        curvatures = (2 - power) * self.information(predictors) + (power - 1) * self._pull(
            predictors, targets
        )
        return np.maximum(curvatures, 0.0)

    def _pull(self, predictors: Floats, targets: Floats) -> Floats:
        """label × mean ** (1 − power), which is 0 for a label of 0 even where the second factor overflows."""
        if self.power == 1:
            return targets
        return targets * np.exp(np.where(targets == 0, 0.0, (1 - self.power) * predictors))


def _growth(rate: float, values: Floats) -> Floats:
    return np.expm1(rate * values) / rate if rate else values


def make_family(name: str, power: float | None = None) -> Family:
    if name not in FAMILIES:
        raise InputError(f"--family must be one of {', '.join(FAMILIES)}, not {name!r}")
    if name != "tweedie":
        if power is not None:
            raise InputError(f"--power is for the tweedie family, and --family is {name}")
        return Gaussian() if name == "gaussian" else Tweedie(name, 1.0 if name == "poisson" else 2.0)
    if power is not None and not 1 <= power <= MAX_POWER:
        raise InputError(f"--power must be from 1 (Poisson) to {MAX_POWER:g} (inverse Gaussian), not {power}")
    return Tweedie(name, DEFAULT_POWER if power is None else power)


def family_of(problem: Problem) -> Family:
    return make_family(problem.loss, problem.options.get("power"))
