"""Links between a mean and a linear predictor.

Families work with the logarithms of the mean and of its complement, 1 − mean, because those keep their digits
where a probability rounds to 0 or 1. `order` asks for their first or second derivative in the predictor.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from nestcore.batch import Floats


class Link(ABC):
    name: str
    lowest, highest = 0.0, 1.0
    """What the mean approaches as the predictor sinks and rises without end."""
    tail_rate = 1.0
    """The most by which the logarithm of either second derivative changes with the predictor."""

    def __reduce__(self) -> str:
        """Each link is one object, also in an estimator that its user has pickled or copied."""
        return self.name.upper()

    def reaches(self, mean: float) -> bool:
        return self.lowest < mean < self.highest

    @abstractmethod
    def predictor(self, mean: float) -> float: ...

    @abstractmethod
    def log_mean(self, predictors: Floats, order: int = 0) -> Floats: ...

    def log_complement(self, predictors: Floats, order: int = 0) -> Floats:
        """Only a link for probabilities needs it."""
        raise NotImplementedError

    @np.errstate(over="ignore")
    def inverse(self, predictors: Floats) -> Floats:
        return np.exp(self.log_mean(predictors))

    def derivative(self, predictors: Floats) -> Floats:
        """Of `inverse`."""
        return self.inverse(predictors) * self.log_mean(predictors, 1)


class _Symmetric(Link):
    def log_complement(self, predictors: Floats, order: int = 0) -> Floats:
        mirrored = self.log_mean(-predictors, order)
        return -mirrored if order == 1 else mirrored


class _Logit(_Symmetric):
    name = "logit"

    def predictor(self, mean: float) -> float:
        return math.log(mean) - math.log1p(-mean)

    def log_mean(self, predictors: Floats, order: int = 0) -> Floats:
        odds: Floats = np.exp(-np.abs(predictors))
        if order == 0:
            return np.minimum(predictors, 0.0) - np.log1p(odds)
        return np.where(predictors < 0, 1.0, odds) / (1.0 + odds) if order == 1 else -odds / (1.0 + odds) ** 2


class _Probit(_Symmetric):
    name = "probit"
    tail_rate = 40.0  # it is about the predictor's size, and beyond this the curvature underflows

    def predictor(self, mean: float) -> float:
        from scipy.special import ndtri

        return float(ndtri(mean))

    def log_mean(self, predictors: Floats, order: int = 0) -> Floats:
        from scipy.special import erfcx, log_ndtr

        if order == 0:
            return np.asarray(log_ndtr(predictors))
        hazards: Floats = math.sqrt(2 / math.pi) / erfcx(predictors / -math.sqrt(2))
        if order == 1:
            return hazards
        return np.where(predictors < -1e4, -1.0, -hazards * (hazards + predictors))  # where the sum cancels


class _ComplementaryLogLog(Link):
    name = "cloglog"
    tail_rate = 750.0  # it is about exp(predictor), and beyond this the curvature underflows

    def predictor(self, mean: float) -> float:
        return math.log(-math.log1p(-mean))

    @np.errstate(over="ignore", divide="ignore")
    def log_mean(self, predictors: Floats, order: int = 0) -> Floats:
        rates: Floats = np.exp(np.clip(predictors, -700.0, 700.0))
        if order == 0:
            small = np.log(-np.expm1(-rates) / rates) + predictors
            return np.where(rates < 1, small, np.log1p(-np.exp(-rates)))
        hazards: Floats = rates / np.expm1(rates)
        if order == 1:
            return hazards
        return hazards * np.where(rates < 1e-5, -rates / 2 * (1 + rates / 6), 1 - hazards - rates)

    @np.errstate(over="ignore")
    def log_complement(self, predictors: Floats, order: int = 0) -> Floats:
        return -np.exp(predictors)


class _Log(Link):
    name, highest = "log", math.inf

    def predictor(self, mean: float) -> float:
        return math.log(mean)

    def log_mean(self, predictors: Floats, order: int = 0) -> Floats:
        return np.full_like(predictors, 2 - order) if order else predictors

    def log_complement(self, predictors: Floats, order: int = 0) -> Floats:
        complements: Floats = -np.expm1(predictors)
        if order == 0:
            return np.where(predictors < -1, np.log1p(-np.exp(predictors)), np.log(complements))
        return -np.exp(predictors) / complements**order


class _Identity(Link):
    name, lowest, highest = "identity", -math.inf, math.inf

    def predictor(self, mean: float) -> float:
        return mean

    def inverse(self, predictors: Floats) -> Floats:
        return predictors

    def derivative(self, predictors: Floats) -> Floats:
        return np.ones_like(predictors)

    def log_mean(self, predictors: Floats, order: int = 0) -> Floats:
        return -((-1 / predictors) ** order) if order else np.log(predictors)

    def log_complement(self, predictors: Floats, order: int = 0) -> Floats:
        return -1 / (1 - predictors) ** order if order else np.log1p(-predictors)


LOGIT, PROBIT, CLOGLOG, LOG, IDENTITY = _Logit(), _Probit(), _ComplementaryLogLog(), _Log(), _Identity()
