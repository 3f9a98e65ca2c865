"""Losses for labels that are quantities: the families of generalised linear models.

A row's loss is half its deviance, so it is 0 where the mean equals the label. Every function works entry by
entry on scores (the linear predictor, with its offset), and broadcasts the labels against them.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError

FAMILIES = ("gaussian", "poisson", "gamma", "tweedie")
DEFAULT_POWER = 1.5
MAX_POWER = 3.0


class Family(ABC):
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
    def means(self, scores: Floats) -> Floats: ...

    @abstractmethod
    def losses(self, scores: Floats, labels: Floats) -> Floats: ...

    @abstractmethod
    def slopes(self, scores: Floats, labels: Floats) -> Floats: ...

    @abstractmethod
    def information(self, scores: Floats) -> Floats:
        """The curvature that is expected if the model is right, from which R takes its standard errors."""

    def curvatures(self, scores: Floats, labels: Floats) -> Floats:
        """Never negative, so that a Newton step leads downhill."""
        return self.information(scores)


class Gaussian(Family):
    name, label_range = "gaussian", "finite"

    def accepts(self, labels: Floats) -> NDArray[np.bool_]:
        return np.isfinite(labels)

    def link(self, mean: float) -> float:
        return mean

    def means(self, scores: Floats) -> Floats:
        return scores

    def losses(self, scores: Floats, labels: Floats) -> Floats:
        return np.square(scores - labels) / 2

    def slopes(self, scores: Floats, labels: Floats) -> Floats:
        return scores - labels

    def information(self, scores: Floats) -> Floats:
        return np.ones_like(scores)


class Tweedie(Family):
    """The log link, and a variance that grows as mean ** power: Poisson at 1, gamma at 2."""

    def __init__(self, name: str, power: float) -> None:
        self.name, self.power = name, power
        self.label_range = "0 or more" if power < 2 else "above 0"
        self.has_dispersion = name != "poisson"

    def accepts(self, labels: Floats) -> NDArray[np.bool_]:
        return (labels >= 0 if self.power < 2 else labels > 0) & (labels < math.inf)

    def link(self, mean: float) -> float:
        return math.log(mean)

    def means(self, scores: Floats) -> Floats:
        return np.exp(scores)

    def losses(self, scores: Floats, labels: Floats) -> Floats:
        """In terms of log(label / mean), so that a well-fitted row keeps its digits however large it is."""
        power, zero = self.power, labels == 0
        positive = np.where(zero, 1.0, labels)
        gaps = np.log(positive) - scores
        losses: Floats = positive ** (2 - power) * (_growth(power - 1, gaps) - _growth(power - 2, gaps))
        return np.where(zero, self.information(scores) / (2 - power), losses) if zero.any() else losses

    def slopes(self, scores: Floats, labels: Floats) -> Floats:
        return self.information(scores) - self._pull(scores, labels)

    def information(self, scores: Floats) -> Floats:
        return np.exp((2 - self.power) * scores)

    def curvatures(self, scores: Floats, labels: Floats) -> Floats:
        """Beyond power 2 the true curvature is negative for small labels. Those rows count as flat."""
        power = self.power
        curvatures = (2 - power) * self.information(scores) + (power - 1) * self._pull(scores, labels)
        return np.maximum(curvatures, 0.0)

    def _pull(self, scores: Floats, labels: Floats) -> Floats:
        """label × mean ** (1 − power), which is 0 for a label of 0 even where the second factor overflows."""
        if self.power == 1:
            return labels
        return labels * np.exp(np.where(labels == 0, 0.0, (1 - self.power) * scores))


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
