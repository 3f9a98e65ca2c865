"""The log loss, for two classes and for more. No formula cancels, so a well-fitted row keeps its digits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.losses.base import Loss
from nestcore.messages import Problem
from nestcore.moments import Moments

_SIGNS = np.array([1.0, -1.0])
_ONE = np.array(1.0)


def logistic(problem: Problem) -> Loss:
    return Binary() if problem.classes <= 2 else Softmax(problem.classes)


def _log_shares(moments: Moments, classes: int) -> Floats:
    weights = np.pad(moments.class_weights, (0, classes - len(moments.class_weights)))
    return np.log(np.where(weights > 0, weights, 1e-9 * moments.total_weight))


class Binary(Loss):
    """The one output is the score of the second class."""

    def targets(self, labels: NDArray[Any]) -> Floats:
        """The sign of the direction in which each row's loss rises."""
        return _SIGNS.take(labels)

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

    def starting_intercept(self, moments: Moments) -> float:
        first, second = _log_shares(moments, 2)
        return float(second - first)


class Softmax(Loss):
    """An output per class. Adding one number to all of a row's predictors changes nothing."""

    def __init__(self, classes: int) -> None:
        self.outputs = classes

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

    def probabilities(self, predictors: Floats) -> Floats:
        """The second derivative in two different outputs is minus the product of theirs."""
        odds: Floats = np.exp(predictors - predictors.max(axis=0))
        odds /= odds.sum(axis=0)
        return odds

    def curvatures(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        probabilities = self.probabilities(predictors)
        likeliest = probabilities.argmax(axis=0), np.arange(len(targets))
        largest, probabilities[likeliest] = probabilities[likeliest], 0.0
        curvatures = probabilities * (1.0 - probabilities)
        curvatures[likeliest] = largest * probabilities.sum(axis=0)
        return curvatures

    def starting_intercept(self, moments: Moments) -> Floats:
        shares = _log_shares(moments, self.outputs)
        return shares - float(shares.mean())
