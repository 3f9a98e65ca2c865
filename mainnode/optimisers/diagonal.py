"""Curvature that only resembles the Hessian, and its simplest kind: the spread of each column."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from nestcore.batch import Floats

from .conjugate import Mask, newton_by_products
from .curvature import Curvature, Request, Solve, Step, quasi_newton
from .objective import Objective, Point
from .state import Pair
from .verdict import Goal


class Approximate(Curvature):
    """Under an L1 term it moves only what is not held at zero, and stops there, so that zeros are exact."""

    @abstractmethod
    def solver(self, free: Mask) -> Solve:
        """Divides by the curvature of the free coefficients. It gets and gives zeros for the others."""

    def step(self, point: Point, pairs: Sequence[Pair]) -> Step:
        objective, x, gradient = self.objective, point.x, self.objective.gradient(point)
        slopes = objective.subgradient(x, gradient - np.append(objective.mean, 0.0)[:, None] * gradient[-1])
        signs = np.sign(np.where(x, x, -slopes)) * bool(objective.l1)
        free = objective.fitted & ((signs != 0) | (not objective.l1))
        free[-1], signs[-1] = objective.has_intercept, 0.0
        chosen: Any = np.flatnonzero(free) if objective.l1 else slice(None)
        solve, ridge = self.solver(free), np.append(np.full(len(x) - 1, objective.l2), 0.0)[:, None]

        def spread(flat: Floats) -> Floats:
            whole = np.zeros(x.size)
            whole[chosen] = flat
            return whole.reshape(x.shape)

        slopes = ((gradient + objective.l1 * signs) * free).ravel()[chosen]
        steps = [pair.step.ravel()[chosen] for pair in pairs]
        turns = [(pair.turn + ridge * pair.step).ravel()[chosen] for pair in pairs]
        flat = quasi_newton(slopes, steps, turns, lambda some: solve(spread(some)).ravel()[chosen])
        decrease = max(0.0, -float(slopes @ flat) / 2)
        direction = spread(flat) * objective.height(point) / max(decrease, objective.height(point))

        def within_orthant(length: float) -> Floats:
            moved: Floats = x + length * direction
            overshoot = np.where(signs * moved < 0, moved, 0.0)
            moved[-1] += objective.mean @ overshoot[:-1]
            return moved - overshoot

        move = float((np.abs(direction).max(axis=1) * objective.ranges).max()) * objective.rate
        return Step(direction, decrease, move, path=within_orthant if objective.l1 else None)

    def newton_step(self, point: Point, pairs: Sequence[Pair], goal: Goal) -> Step:
        return newton_by_products(self.objective, point, goal, self.solver if self.measurement else None)


class Diagonal(Approximate):
    """It comes from the columns' moments, so it needs no query, and suits a worker of any release."""

    name, typical_rounds = "diagonal", 120

    @classmethod
    def nanoseconds(cls, objective: Objective) -> float:
        return 0.0

    def request(self, effort: float) -> Request:
        return Request()

    def solver(self, free: Mask) -> Solve:
        objective = self.objective
        return lambda slopes: (
            objective.from_standard(objective.standard_gradient(slopes) * free) / objective.curvature
        )
