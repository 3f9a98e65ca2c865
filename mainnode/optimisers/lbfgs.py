"""SciPy's L-BFGS-B, fitted to rounds that are dear and to a loss that carries decoding error.

An L1 term is made smooth by writing z = u − v with u, v ≥ 0; a coefficient with both on their bound is
exactly zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nestcore.batch import Floats

from ..settings import Settings
from .descent import State
from .objective import Evaluate, Point

_MOST_CORRECTIONS = 50
"""A long memory saves rounds, and costs the main node little as long as the model is small."""
_HISTORY_NUMBERS = 10_000_000
_LOSS_NOISE = 1e-9
_MOST_IDLE_RESTARTS = 3


class _ConvergedError(Exception):
    """Leaves SciPy at the first evaluation that meets `tol`, even in the middle of a line search."""


def minimise(
    evaluate: Evaluate, l1_weights: Floats, settings: Settings, state: State, save: Callable[[State], None]
) -> Point:
    """Returns the point that met `tol`, or else the best one."""
    iteration, idle, best = state.iteration, 0, None
    while True:
        search = _Search(evaluate, l1_weights, settings.tol, iteration, save)
        end = search.run(best.z if best else state.z, settings.max_iter - iteration)
        idle = idle + 1 if best and end.optimality >= best.optimality else 0
        best, iteration = end, max(search.iteration, iteration + 1)
        save(State(best.z, min(iteration, settings.max_iter)))
        if iteration >= settings.max_iter:
            return best
        # Short of `tol`, SciPy stopped because its memory led nowhere, so it starts again without.
        if settings.tol and (best.optimality <= settings.tol or idle >= _MOST_IDLE_RESTARTS):
            return best


class _Search:
    def __init__(
        self,
        evaluate: Evaluate,
        l1_weights: Floats,
        tol: float,
        iteration: int,
        save: Callable[[State], None],
    ) -> None:
        self._evaluate, self._tol, self._save = evaluate, tol, save
        self.iteration = iteration
        self._split = np.flatnonzero(l1_weights)
        self._l1_weights, self._size = l1_weights, len(l1_weights)
        self._best: tuple[Point, Floats, float] | None = None
        """The best point, its variables, and its height above the first."""

    def run(self, z: Floats, iterations: int) -> Point:
        from scipy.optimize import Bounds, minimize  # slow to import, and gd does without

        start, bounds = z.copy(), None
        if len(self._split):
            start[self._split] = np.maximum(z[self._split], 0.0)
            start = np.concatenate([start, np.maximum(-z[self._split], 0.0)])
            lower = np.zeros(len(start))
            lower[: self._size][self._l1_weights == 0] = -np.inf
            bounds = Bounds(lower, np.inf)
        corrections = max(5, min(_MOST_CORRECTIONS, _HISTORY_NUMBERS // len(start)))
        options = {
            "maxiter": max(1, iterations),
            "maxfun": 2**31,
            "maxcor": corrections,
            "gtol": 0,
            "ftol": 0,
        }
        try:
            minimize(
                self._ask,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=self._count,
                options=options,
            )
        except _ConvergedError:
            self.iteration += 1
        assert self._best
        return self._best[0]

    def _count(self, intermediate_result: Any) -> None:
        self.iteration += 1

    def _ask(self, variables: Floats) -> tuple[float, Floats]:
        z = variables[: self._size].copy()
        z[self._split] -= variables[self._size :]
        point = self._evaluate(z)
        height = self._height(point, variables)
        converged = 0 < self._tol >= point.optimality
        if converged or self._best is None or height < self._best[2]:
            self._best = point, variables.copy(), height
            self._save(State(z, self.iteration))
        if converged:
            raise _ConvergedError
        gradient = np.concatenate(
            [point.gradient + self._l1_weights, (self._l1_weights - point.gradient)[self._split]]
        )
        return height, gradient

    def _height(self, point: Point, variables: Floats) -> float:
        """The objective, measured from the first point so that small differences keep their digits."""
        if self._best is None:
            return 0.0
        best, best_variables, height = self._best
        rise = point.smooth - best.smooth
        # Near the optimum the true rise sinks below the loss's rounding and decoding error, and line searches
        # would fail. There the mean of the two gradients along the step gives it far more precisely.
        estimate = float((point.gradient + best.gradient) @ (point.z - best.z)) / 2
        if max(abs(rise), abs(estimate)) <= _LOSS_NOISE * abs(best.smooth):
            rise = estimate
        step = variables - best_variables
        l1_rise = self._l1_weights @ step[: self._size] + self._l1_weights[self._split] @ step[self._size :]
        return height + rise + float(l1_rise)
