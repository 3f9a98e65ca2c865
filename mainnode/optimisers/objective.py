"""The function that is minimised, and the only way from an optimiser to the cluster.

    mean loss + (l1_ratio·‖w‖₁ + (1 − l1_ratio)/2·‖w‖²) / (C·m)

This is scikit-learn's: the intercept is not penalised, and m is the total weight of the rows. The same model
is written in three ways, all in the shape of θ:

- θ is in the units of the features as given.
- x differs from θ only in its intercept, which is that of columns with any large offset taken out.
- z holds the coefficients that centred and scaled features would have.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import RunError, UnsupportedError
from nestcore.limits import MAX_COEFFICIENT, within
from nestcore.losses import make_loss
from nestcore.losses.basis import Basis
from nestcore.losses.kernel import theta_shape
from nestcore.messages import GRADIENT, Problem, Query
from nestcore.moments import Moments
from nestcore.notes import option

from ..algebra.mixing import UNMIXED, Mixing
from ..settings import Settings
from .state import State, Sums

_LARGE_OFFSET = 1000.0
"""In standard deviations. Up to here, centring on the main node keeps enough digits, and is free."""
_CONSTANT = 1e-13
"""A column that varies by this share of its mean has only rounding for a gradient, not to be magnified."""
_PERFECT_FIT = 1e-12
"""The share of a typical row's loss below which the objective counts as zero."""


class DivergedError(RunError):
    """The optimiser, and no worker, ran away."""

    def __init__(self, how: str) -> None:
        super().__init__(f"the optimiser diverged ({how}): lower {option('learning-rate')}, or leave it out")


def overflow(iteration: int) -> RunError:
    where = f"after {iteration} iterations" if iteration else "at the starting point"
    return RunError(f"the loss overflows {where}: rescale the labels, offsets or weights")


@dataclass(frozen=True, slots=True, eq=False)
class Point:
    x: Floats
    theta: Floats
    log_loss: float
    """The mean loss, of whichever family. Infinite where it overflowed."""
    smooth: float
    """The objective without its L1 term."""
    objective: float
    optimality: float
    """The largest entry of the shortest subgradient in standardised units, which `tol` is compared with."""
    loss_gradient: Floats
    """Of the mean loss, with respect to the coefficients of the mixed columns."""
    mixing: Mixing = UNMIXED


Ask = Callable[[Floats, Query], Floats]
"""From θ and a query to the sum over all rows, at the price of one round."""


@dataclass(frozen=True)
class Rows:
    """What is known of the rows to fit, and how to have sums over them."""

    ask: Ask
    problem: Problem
    moments: Moments
    total_weight: float | None = None
    """Where `options` leaves some of the rows out."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """For every query."""
    ask_here: Ask | None = None
    """Sums on the main node, for what a worker of an earlier release cannot answer."""


class Objective:
    def __init__(self, rows: Rows, settings: Settings, seen: Callable[[Point], None] | None = None) -> None:
        """`seen` is told the point after every round."""
        self.rows, self.seen = rows, seen or (lambda point: None)
        self.loss, moments = make_loss(rows.problem), rows.moments
        self.weight = rows.total_weight or moments.total_weight
        self.has_intercept = settings.fit_intercept
        self.shape = theta_shape(rows.problem.features, rows.problem.classes)
        self.size = math.prod(self.shape)
        strength = 1 / (settings.C * self.weight)
        self.l1, self.l2 = strength * settings.l1_ratio, strength * (1 - settings.l1_ratio)
        self.curvature, self.unit = self.loss.typical_curvature(moments), self.loss.predictor_unit(moments)
        self.rate = self.loss.curvature_rate / self.unit
        """Turns the change of a predictor into a move: one of 1 costs a row at most e of its curvature."""
        self.penalised = (np.arange(self.shape[0]) < rows.problem.features)[:, None]
        self.fitted = np.append((moments.mean != 0) | (moments.variance > 0), self.has_intercept)[:, None]
        """The rows of θ that the penalty counts, and those that may leave zero. An empty column's may not."""
        self.may_sum_here = False
        self._unsupported: set[str] = set()

        mean, variance = moments.mean, moments.variance
        if not self.has_intercept:  # nothing could absorb a shift
            mean, variance = np.zeros_like(mean), variance + mean**2
        scale = np.sqrt(variance + strength / self.curvature)  # evens out the curvature of loss plus penalty
        constant = variance <= (_CONSTANT * mean) ** 2
        scale[constant] = np.maximum(scale, np.maximum(np.abs(mean), 1.0))[constant]
        self.scale = scale[:, None]

        self.centred = np.flatnonzero(~constant & (mean**2 > _LARGE_OFFSET**2 * variance))
        # Round numbers, so that a resumed run finds the same ones however its moments were added up.
        grid = 2.0 ** np.floor(np.log2(variance[self.centred]) / 2 - 1.1)
        self.centres = np.round(mean[self.centred] / grid) * grid
        shifts = np.bincount(self.centred, self.centres, len(mean))
        self.mean = mean - shifts
        """Of the columns that x belongs to."""
        self.ranges = np.append(np.maximum(shifts - moments.lowest, moments.highest - shifts), 1.0)[:, None]
        """The largest size of any entry in each of those columns, the intercept's included."""

    def height(self, point: Point) -> float:
        """What differences of the objective are compared with. It stays above zero at a perfect fit."""
        return point.objective + _PERFECT_FIT * self.curvature * self.unit**2

    def spreads(self, direction: Floats) -> Floats:
        """For each feature, the standard deviation of its part in the predictors of a direction."""
        return np.asarray(np.abs(direction[:-1]).max(axis=1) * np.sqrt(self.rows.moments.variance))

    def theta(self, x: Floats, sign: float = 1.0) -> Floats:
        """With a sign of −1 it is the way back."""
        if not len(self.centred):
            return x
        return np.vstack([x[:-1], x[-1] - sign * (self.centres @ x[self.centred])])

    def from_standard(self, z: Floats) -> Floats:
        x = z.reshape(self.shape).copy()
        x[:-1] /= self.scale
        x[-1] -= self.mean @ x[:-1]
        return x

    def to_standard(self, x: Floats) -> Floats:
        return np.vstack([x[:-1] * self.scale, x[-1] + self.mean @ x[:-1]])

    def standard_gradient(self, gradient: Floats) -> Floats:
        """From a gradient with respect to x to that with respect to z."""
        return np.vstack([self.centre(gradient)[:-1] / self.scale, gradient[-1]])

    def centre(self, gradient: Floats) -> Floats:
        return np.vstack([gradient[:-1] - self.mean[:, None] * gradient[-1], gradient[-1]])

    def start(self, state: State) -> Floats:
        """The x of a state. One that has not begun gets the best model without features."""
        if state.x is not None:
            return np.where(self.fitted, state.x, 0.0)
        if state.descent:  # the first release kept the same vector for every optimiser
            return self.from_standard(state.descent.z)
        x, moments = np.zeros(self.shape), self.rows.moments
        if self.has_intercept:
            x[-1] = self.loss.starting_intercept(moments) - moments.offset_mean
        return x

    def gradient(self, point: Point) -> Floats:
        """Of `smooth`, with respect to x."""
        return self.l2 * self.penalised * point.x + point.mixing.inverse.transposed_times(point.loss_gradient)

    def subgradient(self, x: Floats, gradient: Floats) -> Floats:
        """The shortest subgradient of the whole objective, given the gradient of `smooth`."""
        if not self.l1:
            return gradient
        coef, slopes = x[:-1], gradient[:-1]
        pull = np.where(coef, self.l1 * np.sign(coef), -np.clip(slopes, -self.l1, self.l1))
        return np.vstack([slopes + pull, gradient[-1]])

    def slope(self, point: Point, step: Floats) -> float:
        """Of `smooth` along a step of x, with the digits that mixing has saved."""
        of_loss = np.vdot(point.loss_gradient, point.mixing.inverse.times(step))
        return float(of_loss + self.l2 * np.vdot(point.x[:-1], step[:-1]))

    def l1_rise(self, x: Floats, step: Floats) -> float:
        return self.l1 and self.l1 * float((np.abs(x[:-1] + step[:-1]) - np.abs(x[:-1])).sum())

    def sum(self, x: Floats, query: Query = GRADIENT, mixing: Mixing = UNMIXED) -> Floats:
        """One round. The query is given the basis and the options here."""
        rows, theta = self.rows, mixing.inverse.times(x)
        basis = Basis(self.centred, self.centres, mixing.columns, mixing.mixtures)
        arrays = {**query.arrays, **basis.to_arrays()}
        asked = replace(query, options={**query.options, **rows.options}, arrays=arrays)
        if query is GRADIENT:
            asked = GRADIENT if basis.is_plain and not rows.options else replace(asked, kind="centred")
        if asked.kind not in self._unsupported:
            try:
                return rows.ask(theta, asked)
            except UnsupportedError:
                if asked is GRADIENT or rows.options or not rows.ask_here:
                    raise
                self._unsupported.add(asked.kind)
        if query is GRADIENT and not mixing:
            answer = rows.ask(self.theta(x), GRADIENT).copy()
            gradient = answer[:-1].reshape(self.shape)
            gradient[self.centred] -= self.centres[:, None] * gradient[-1]
            return answer
        if not (self.may_sum_here and rows.ask_here):
            raise UnsupportedError(f"a worker of an earlier release cannot answer the query {query.kind!r}")
        return rows.ask_here(theta, asked)

    def evaluate(self, x: Floats, query: Query = GRADIENT, mixing: Mixing = UNMIXED) -> tuple[Point, Floats]:
        """The point and the rest of the answer, for a query whose answer starts like the gradient's."""
        if not within(self.theta(x), MAX_COEFFICIENT):
            return self.recall(x, None, mixing), np.zeros(0)
        answer = self.sum(x, query, mixing)
        point = self.point(x, answer, mixing)
        self.seen(point)
        return point, answer[self.size + 1 :]

    def inquire(self, point: Point, x: Floats, query: Query = GRADIENT) -> Floats:
        """A round at x that leaves the optimiser at `point`."""
        answer = self.sum(x, query)
        self.seen(point)
        return answer

    def point(self, x: Floats, answer: Floats, mixing: Mixing = UNMIXED) -> Point:
        loss, gradient = float(answer[self.size]), answer[: self.size].reshape(self.shape)
        sums = Sums(loss / self.weight, gradient / self.weight)
        return self.recall(x, sums if np.isfinite(answer).all() else None, mixing)

    def recall(self, x: Floats, sums: Sums | None, mixing: Mixing) -> Point:
        if not sums:
            return Point(x, self.theta(x), math.inf, math.inf, math.inf, math.inf, np.zeros(self.shape))
        coef, loss, loss_gradient = x[:-1], sums.loss, sums.gradient * self.fitted
        smooth = loss + self.l2 / 2 * float(np.vdot(coef, coef))
        objective = smooth + (self.l1 and self.l1 * float(np.abs(coef).sum()))
        point = Point(x, self.theta(x), loss, smooth, objective, math.nan, loss_gradient, mixing)
        violation = np.abs(self.subgradient(x, self.centre(self.gradient(point)))) * self.fitted
        violation[:-1] /= self.scale
        return replace(point, optimality=float(violation.max()) / (4 * self.curvature * self.unit))
