"""Curvature that only resembles the Hessian, and its simplest kind: the spread of each column."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from nestcore.batch import Floats

from ..algebra.quasi_newton import Solve, quasi_newton
from .conjugate import newton_by_products
from .curvature import Curvature, Mask, Step
from .objective import Point
from .state import Pair
from .verdict import Goal

_MOST_SOLVES = 3
"""Each leaves out more of the zeros that would set off to the wrong side, and the third leaves few."""


class Approximate(Curvature):
    """Under an L1 term it moves only what is not held at zero, and stops there, so that zeros are exact."""

    @abstractmethod
    def solver(self, free: Mask) -> Solve:
        """Divides by the curvature of the free coefficients. It gets and gives zeros for the others."""

    def step(self, point: Point, pairs: Sequence[Pair]) -> Step:
        objective, x, gradient = self.objective, point.x, self.objective.gradient(point)
        pulled = objective.penalised & bool(objective.l1)
        signs = np.sign(np.where(x, x, -objective.subgradient(x, objective.centre(gradient)))) * pulled
        slopes, free = gradient + objective.l1 * signs, objective.fitted & ((signs != 0) | ~pulled)
        for _ in range(_MOST_SOLVES if self.measurement else 1):
            direction = self._direction(slopes * free, pairs, free)
            if not (wrong := (x == 0) & (direction * signs < 0)).any():
                break
            free = free & ~wrong
        decrease = max(0.0, -float(np.vdot(slopes, direction)) / 2)
        direction /= max(1.0, decrease / objective.height(point))  # no objective falls below zero

        def within_orthant(length: float) -> Floats:
            moved: Floats = x + length * direction
            overshoot = np.where(signs * moved < 0, moved, 0.0)
            moved[-1] += objective.mean @ overshoot[:-1]
            return moved - overshoot

        # It tells nothing of how far rows move, which is for Newton's steps to find out.
        return Step(direction, decrease, 0.0, path=within_orthant if objective.l1 else None)

    def _direction(self, slopes: Floats, pairs: Sequence[Pair], free: Mask) -> Floats:
        solve, ridge = self.solver(free), self.objective.l2 * self.objective.penalised
        chosen: Any = np.flatnonzero(free) if self.objective.l1 else slice(None)

        def spread(flat: Floats) -> Floats:
            whole = np.zeros(free.size)
            whole[chosen] = flat
            return whole.reshape(free.shape)

        steps = [pair.step.ravel()[chosen] for pair in pairs]
        turns = [(pair.turn + ridge * pair.step).ravel()[chosen] for pair in pairs]
        flat = quasi_newton(slopes.ravel()[chosen], steps, turns, lambda v: solve(spread(v)).ravel()[chosen])
        return spread(flat)

    def newton_step(self, point: Point, pairs: Sequence[Pair], goal: Goal) -> Step:
        return newton_by_products(self.objective, point, goal, self.solver if self.measurement else None)


class Diagonal(Approximate):
    """It comes from the columns' moments, so it needs no query, and suits a worker of any release."""

    name, typical_rounds = "diagonal", 120

    def solver(self, free: Mask) -> Solve:
        objective, scale = self.objective, free / self.objective.curvature
        return lambda slopes: objective.from_standard(objective.standard_gradient(slopes) * scale)
