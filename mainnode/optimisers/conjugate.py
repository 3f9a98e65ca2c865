"""Curvature for models too wide to form a Hessian of: conjugate gradients, a round for each product."""

import math
from functools import partial

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import Query
from nestcore.queries.product import POWER

from .curvature import NO_SLOPE, SAFE_MOVE, Curvature, Step, l1_damping
from .objective import Objective, Point

_MOST_PRODUCTS = 500
_MOST_PRODUCTS_TO_STEER = 50
_NEGLIGIBLE = 1e-5
"""A residual that is this share of `tol`, or of the L1 term's pull, is taken to hide nothing."""


class HessianProducts(Curvature):
    rough = True

    def __init__(self, objective: Objective, tol: float) -> None:
        self._objective, self._tol = objective, tol

    def evaluate(self, x: Floats, fresh: bool) -> Point:
        return self._objective.evaluate(x)[0]

    def step(self, point: Point, wanted_gap: float) -> Step:
        objective, ranges = self._objective, self._objective.ranges()[:, None]
        gradient = objective.subgradient(point.x, objective.gradient(point))
        system = _System(objective, point, gradient)
        step, decrease, hidden = system.solve(wanted_gap, self._tol)
        path = partial(system.within_orthant, step) if objective.l1 else None
        curved = system.curved
        moves = np.abs(step) * ranges * curved * (0.0 if objective.loss.quadratic else 1 / objective.unit)
        gap, move = 2 * decrease + hidden, float(moves.max())
        if gap <= wanted_gap and 2 * moves.sum() > SAFE_MOVE:  # ranges bound a sparse row far too loosely
            move = float(system.ask(step)[-1]) ** (1 / POWER) / objective.unit
            gap = gap if move <= SAFE_MOVE else math.inf
        if not (objective.l1 or objective.l2) and (np.abs(gradient[~curved]) > NO_SLOPE).any():
            gap = math.inf  # rows far out on the wrong side have a slope, but no curvature
        vanished = ~curved & (ranges > 0)
        vanished[-1] &= objective.has_intercept
        runaway = vanished / np.where(ranges, ranges, 1.0) if vanished.any() else None
        return Step(step, decrease, move, gap if gap <= wanted_gap else math.inf, runaway, path)


class _System:
    """Newton's equations for the coefficients that the L1 term does not hold at zero."""

    def __init__(self, objective: Objective, point: Point, gradient: Floats) -> None:
        self._objective, self._point, self._gradient = objective, point, gradient
        self._ridge = objective.l2 + l1_damping(objective, objective.height(point))
        sums, squares = (self._diagonal(power) for power in (1, 2))
        self.curved = squares > 0
        # Centred by curvature and not by weight, so that an outlier stops counting once it is well fitted.
        self._means = np.divide(sums, sums[-1], out=np.zeros_like(sums), where=sums[-1] > 0)[:-1]
        self._means *= objective.has_intercept
        self._curvatures = squares
        self._curvatures[:-1] = np.maximum(squares[:-1] - self._means * sums[:-1], 1e-14 * squares[:-1])
        self._curvatures[:-1] += self._ridge
        self._free = self._curvatures > 0
        if objective.l1:
            self._free[:-1] &= (point.x[:-1] != 0) | (gradient[:-1] != 0)
        self._free[-1] &= objective.has_intercept
        self._curvatures[~self._free] = math.inf

    def _diagonal(self, power: int) -> Floats:
        objective, point = self._objective, self._point
        sums = objective.inquire(point, point.x, Query("diagonal", objective.size, {"power": power}))
        return sums.reshape(objective.shape) / objective.weight

    def _centred(self, residual: Floats) -> Floats:
        return np.asarray(np.vstack([residual[:-1] - self._means * residual[-1], residual[-1]]) * self._free)

    def precondition(self, residual: Floats) -> Floats:
        step: Floats = self._centred(residual) / self._curvatures
        step[-1] -= (self._means * step[:-1]).sum(axis=0)
        return step

    def within_orthant(self, step: Floats, length: float) -> Floats:
        """Goes along the step, but stops each coefficient at zero, where the L1 term has its kink."""
        start = self._point.x
        x = start + length * step
        overshoot = np.where(np.where(start, start, -self._gradient) * x < 0, x, 0.0)[:-1]
        x[:-1] -= overshoot
        x[-1] += (self._means * overshoot).sum(axis=0)
        return x

    def ask(self, direction: Floats) -> Floats:
        query = Query("product", direction.size + 1, arrays={"direction": direction.ravel()})
        return self._objective.inquire(self._point, self._point.x, query)

    def _hidden(self, residual: Floats, tol: float) -> float:
        """What solving for this residual could still gain. An L2 term bounds that whatever the rows are."""
        objective, sizes = self._objective, np.abs(self._centred(residual))
        of_intercept = sizes[-1] / self._curvatures[-1]
        if not objective.loss.quadratic and of_intercept.max() > SAFE_MOVE / 10:
            return math.inf
        typical = tol * np.sqrt(self._curvatures[:-1] * objective.height(self._point))
        left = sizes[:-1][sizes[:-1] > _NEGLIGIBLE * np.maximum(objective.l1, typical)]
        of_rest = float(left @ left) / (2 * objective.l2) if objective.l2 else math.inf if len(left) else 0.0
        return float(sizes[-1] @ of_intercept) + of_rest

    def solve(self, wanted_gap: float, tol: float) -> tuple[Floats, float, float]:
        """The step, its decrease, and what may be left. It stops once it can tell the gap."""
        step, residual, decrease = np.zeros_like(self._gradient), -self._gradient * self._free, 0.0
        direction = self.precondition(residual)
        size = first_size = float(np.vdot(residual, direction))
        for count in range(_MOST_PRODUCTS):
            hidden = self._hidden(residual, tol)
            if 2 * decrease + hidden <= wanted_gap:
                return step if count else direction * (self._point.optimality > tol), decrease, hidden
            if 2 * decrease > wanted_gap and (size < 1e-3 * first_size or count >= _MOST_PRODUCTS_TO_STEER):
                break
            product = self.ask(direction)[:-1].reshape(step.shape) / self._objective.weight
            product[:-1] += self._ridge * direction[:-1]
            bend = float(np.vdot(direction, product))
            if not 0 < bend < math.inf:
                break
            step += size / bend * direction
            residual -= size / bend * product * self._free
            decrease += size**2 / bend / 2
            preconditioned = self.precondition(residual)
            size, last_size = float(np.vdot(residual, preconditioned)), size
            direction = preconditioned + size / last_size * direction
        return step, decrease, math.inf
