"""Ways to improve on a matrix that is easy to divide by."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from nestcore.batch import Floats

Solve = Callable[[Floats], Floats]

_NO_BEND = 1e-200
"""Dividing by less could overflow."""
_LEAST_BEND = 1e-6
"""A pair that shows less than this share of the model's curvature would make its root singular."""
_MOST_STEPS, _RESIDUAL = 100, 1e-4
"""A model that only resembles the Hessian need not be solved better than this."""


def quasi_newton(gradient: Floats, steps: Sequence[Floats], turns: Sequence[Floats], solve: Solve) -> Floats:
    """L-BFGS's two-loop recursion on flat vectors. `solve` divides by the first matrix."""
    pairs = [(s, turn, bend) for s, turn in zip(steps, turns, strict=True) if (bend := s @ turn) > _NO_BEND]
    direction, shares = -gradient, []
    for step, turn, bend in reversed(pairs):
        shares.append(step @ direction / bend)
        direction -= shares[-1] * turn
    direction = solve(direction)
    if pairs:  # the latest pair shows how much the curvature has changed as a whole
        _, turn, bend = pairs[-1]
        direction *= bend / (turn @ solve(turn) or bend)
    for step, turn, bend in pairs:
        direction += (shares.pop() - turn @ direction / bend) * step
    return direction


def conjugate_gradients(times: Solve, precondition: Solve, residual: Floats) -> Floats:
    step, direction = np.zeros_like(residual), precondition(residual)
    size = first = np.vdot(residual, direction)
    for _ in range(_MOST_STEPS):
        if size <= _RESIDUAL**2 * first or (bend := np.vdot(direction, product := times(direction))) <= 0:
            break
        step, residual = step + size / bend * direction, residual - size / bend * product
        size, last = np.vdot(residual, preconditioned := precondition(residual)), size
        direction = preconditioned + size / last * direction
    return step


def updated_root(root: Floats, residual: Floats, steps: Floats, turns: Floats) -> tuple[Floats, Floats]:
    """The model ½‖root·d + residual‖² after a BFGS update for each whitened pair, with no new factoring."""
    for step, turn in zip(steps, turns, strict=True):
        length, bend = math.sqrt(step @ step), float(step @ turn)
        if bend > _LEAST_BEND * length * max(length, math.sqrt(turn @ turn)):
            right, left = step / length, turn / math.sqrt(bend) - step / length
            root, back = root + np.outer(right, left @ root), left / (1 + right @ left)
            residual = residual - back * (right @ residual)
            steps += np.outer(steps @ left, right)
            turns -= np.outer(turns @ right, back)
    return root, residual
