"""The log loss, for two classes and for more. No formula cancels, so a well-fitted row keeps its digits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.base import Family
from nestcore.losses.families.binomial import Binomial
from nestcore.losses.links import CLOGLOG, LOGIT, PROBIT
from nestcore.moments import Moments

_SIGNS = np.array([1.0, -1.0])
_ONE = np.array(1.0)


class Logistic(Binomial):
    """Two classes. The one output is the score of the second, and each row is a single trial."""

    name, links = "logistic", (LOGIT, PROBIT, CLOGLOG)
    has_classes = True

    def for_classes(self, classes: int) -> Family:
        if self.link is LOGIT:
            return _Logit(LOGIT) if classes <= 2 else _Softmax(classes)
        if classes > 2:
            raise InputError(f"the {self.link.name} link is for two classes, and there are {classes}")
        return self

    def targets(self, labels: NDArray[Any]) -> NDArray[Any]:
        return labels.astype(float)

    @property
    def separation(self) -> str:
        return "the classes are separated"

    def starting_intercept(self, moments: Moments) -> Floats | float:
        first, second = _class_weights(moments, 2)
        return self.link.predictor(float(np.clip(second / (first + second), 1e-300, 1 - 1e-16)))

    def typical_curvature(self, moments: Moments) -> float:
        return 0.25

    def check(self, moments: Moments, has_intercept: bool) -> None:
        """Any classes will do."""

    def log_probabilities(self, scores: Floats) -> Floats:
        return np.hstack([self.link.log_complement(scores), self.link.log_mean(scores)])


class _Logit(Logistic):
    """The same with the default link, in the fewest passes over the rows."""

    def targets(self, labels: NDArray[Any]) -> Floats:
        """The sign of the direction in which each row's loss rises."""
        return _SIGNS.take(labels)

    def escapes(self, targets: Floats) -> Floats:
        return -targets

    def probabilities(self, scores: Floats) -> Floats:
        return _softmax(np.hstack([np.zeros_like(scores), scores]), axis=1)

    def losses(self, predictors: Floats, targets: Floats) -> Floats:
        losses: Floats = np.log1p(np.exp(-np.abs(predictors))) + np.maximum(predictors * targets, 0.0)
        return losses

    def slopes(self, predictors: Floats, targets: Floats) -> Floats:
        slopes: Floats = predictors * targets
        np.exp(np.negative(slopes, slopes), slopes)  # an overflow rightly makes the slope 0
        np.divide(targets, np.add(slopes, _ONE, slopes), slopes)
        return slopes

    def curvatures(self, predictors: Floats, targets: Floats) -> Floats:
        odds: Floats = np.exp(-np.abs(predictors))
        return odds / (1.0 + odds) ** 2

    observed_curvatures = curvatures

    def starting_intercept(self, moments: Moments) -> float:
        first, second = np.log(_class_weights(moments, 2))
        return float(second - first)


class _Softmax(Logistic):
    """An output per class. Adding one number to all of a row's predictors changes nothing."""

    def __init__(self, classes: int) -> None:
        super().__init__(LOGIT)
        self.outputs = classes

    def targets(self, labels: NDArray[Any]) -> NDArray[Any]:
        return labels

    def escapes(self, targets: NDArray[Any]) -> Floats:
        return np.where(np.arange(self.outputs)[:, None] == targets, 1.0, -1.0)

    def log_probabilities(self, scores: Floats) -> Floats:
        shifted: Floats = scores - scores.max(axis=1, keepdims=True)
        shifted -= np.log(np.exp(shifted).sum(axis=1, keepdims=True))
        return shifted

    def probabilities(self, scores: Floats) -> Floats:
        return _softmax(scores, axis=1)

    def losses_and_slopes(self, predictors: Floats, targets: NDArray[Any]) -> tuple[Floats, Floats]:
        scores = predictors - predictors.max(axis=0)
        true_class = targets, np.arange(len(targets))
        true_scores = scores[true_class]
        np.exp(scores, out=scores)
        true_odds, scores[true_class] = scores[true_class], 0.0
        others = scores.sum(axis=0)
        scores[true_class] = -others
        scores *= 1.0 / (others + true_odds)
        return np.log1p(others + (true_odds - 1.0)) - true_scores, scores

    def losses(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        return self.losses_and_slopes(predictors, targets)[0]

    def slopes(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        return self.losses_and_slopes(predictors, targets)[1]

    def couplings(self, predictors: Floats) -> Floats:
        """The probabilities."""
        return _softmax(predictors, axis=0)

    def observed_curvatures(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        return self.information(predictors)

    curvatures = observed_curvatures

    def information(self, predictors: Floats) -> Floats:
        probabilities = self.couplings(predictors)
        likeliest = probabilities.argmax(axis=0), np.arange(predictors.shape[1])
        largest, probabilities[likeliest] = probabilities[likeliest], 0.0
        curvatures = probabilities * (1.0 - probabilities)
        curvatures[likeliest] = largest * probabilities.sum(axis=0)
        return curvatures

    def starting_intercept(self, moments: Moments) -> Floats:
        shares = np.log(_class_weights(moments, self.outputs))
        return shares - float(shares.mean())


def _softmax(scores: Floats, axis: int) -> Floats:
    odds: Floats = np.exp(scores - scores.max(axis=axis, keepdims=True))
    odds /= odds.sum(axis=axis, keepdims=True)
    return odds


def _class_weights(moments: Moments, classes: int) -> Floats:
    weights = np.pad(moments.class_weights, (0, classes - len(moments.class_weights)))
    return np.where(weights > 0, weights, 1e-9 * moments.total_weight)
