"""The function that is minimised, in the variables that the optimisers move.

    mean log loss + (l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²) / (C·m)

This is scikit-learn's: the intercept is not penalised, and m is the total weight of the rows. The optimisers
move z, the coefficients that centred and scaled features would have. That is only a change of variables:
the objective stays the same, and workers see θ and the features in their original units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import RunError
from nestcore.limits import MAX_COEFFICIENT, within
from nestcore.losses.kernel import theta_shape
from nestcore.moments import Moments

from ..settings import Settings


class DivergedError(RunError):
    """The optimiser, and no worker, ran away."""


@dataclass(frozen=True, slots=True, eq=False)
class Point:
    z: Floats
    theta: Floats
    log_loss: float
    smooth: float
    """The objective without its L1 term."""
    objective: float
    gradient: Floats
    """Of `smooth`, with respect to z."""
    optimality: float
    """The largest entry of the shortest subgradient in standardised units, which `tol` is compared with."""


Evaluate = Callable[[Floats], Point]
"""From z to its point, at the price of one round."""


class Objective:
    def __init__(self, moments: Moments, classes: int, settings: Settings) -> None:
        self._weight, self._intercept = moments.total_weight, settings.fit_intercept
        self._shape = theta_shape(len(moments.mean), classes)
        strength = 1 / (settings.C * self._weight)
        self._l1, self._l2 = strength * settings.l1_ratio, strength * (1 - settings.l1_ratio)

        mean, variance = moments.mean, moments.variance
        if not self._intercept:  # nothing could absorb a shift
            mean, variance = np.zeros_like(mean), variance + mean**2
        # The loss curves by at most variance/4, so this evens out the curvature of loss plus penalty.
        scale = np.sqrt(variance + 4 * strength)
        # A constant column has only rounding for a gradient, which must not be magnified.
        constant = variance <= (1e-13 * mean) ** 2
        scale[constant] = np.maximum(scale, np.maximum(np.abs(mean), 1.0))[constant]
        self._mean, self._scale = mean[:, None], scale[:, None]

        # An explicit learning rate is meant for the features as given.
        self._preconditioned = settings.learning_rate is None
        l1_weights = np.zeros(self._shape)
        l1_weights[:-1] = self._l1 / self._scale if self._preconditioned else self._l1
        self.l1_weights: Floats = l1_weights.ravel()
        """The L1 term is `l1_weights @ abs(z)`."""

    def theta(self, z: Floats) -> Floats:
        theta = z.reshape(self._shape).copy()
        if self._preconditioned:
            theta[:-1] /= self._scale
            theta[-1] -= self._mean[:, 0] @ theta[:-1]
        if not within(theta, MAX_COEFFICIENT):
            raise DivergedError(
                f"the optimiser diverged (a coefficient passed {MAX_COEFFICIENT:g}): "
                "lower --learning-rate, or leave it out"
            )
        return theta

    def variables(self, theta: Floats) -> Floats:
        """The inverse of `theta`."""
        z = theta.copy()
        if self._preconditioned:
            z[-1] += self._mean[:, 0] @ z[:-1]
            z[:-1] *= self._scale
        return z.ravel()

    def point(self, z: Floats, theta: Floats, decoded: Floats) -> Point:
        """Add the penalty to a round's decoded vector, and carry the gradient over to z."""
        coef, log_loss = theta[:-1], float(decoded[-1]) / self._weight
        gradient = decoded[:-1].reshape(self._shape) / self._weight
        gradient[:-1] += self._l2 * coef
        if not self._intercept:
            gradient[-1] = 0.0
        standardised = gradient.copy()
        standardised[:-1] -= self._mean * gradient[-1]
        standardised[:-1] /= self._scale

        smooth = objective = log_loss + self._l2 / 2 * float(np.vdot(coef, coef))
        violation = np.abs(standardised)
        if self._l1:
            objective += self._l1 * float(np.abs(coef).sum())
            pull = self._l1 / self._scale
            violation[:-1] = np.where(
                coef, np.abs(standardised[:-1] + np.sign(coef) * pull), violation[:-1] - pull
            )
        if self._preconditioned:
            gradient = standardised
        return Point(z, theta, log_loss, smooth, objective, gradient.ravel(), float(violation.max()))
