"""Gradient descent and Nesterov's method, one round per iteration, with a proximal step for L1."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nestcore.batch import Floats

from ..settings import Settings
from .objective import Evaluate, Point

_FIRST_STEP = 1.0
_STEP_GROWTH = 1.1
_LONGEST_STEP = 1e6


@dataclass(frozen=True, eq=False)
class State:
    """All that an optimiser needs to carry on. Its arrays are never changed in place."""

    z: Floats
    iteration: int = 0
    memory: dict[str, Floats] = field(default_factory=dict)


def descend(
    evaluate: Evaluate, l1_weights: Floats, settings: Settings, state: State, save: Callable[[State], None]
) -> Point | None:
    """Returns the point that met `tol`. Otherwise the result is the state saved last."""
    while state.iteration < settings.max_iter:
        memory = dict(state.memory)
        point = evaluate(memory.get("lookahead", state.z))
        if settings.tol and point.optimality <= settings.tol:
            return point
        step = settings.learning_rate or _adapt_step(point, memory)
        with np.errstate(over="ignore", invalid="ignore"):  # the next θ is checked, and reports divergence
            z = point.z - step * point.gradient
            z -= np.clip(z, -step * l1_weights, step * l1_weights)
            if settings.optimizer == "nesterov":
                _look_ahead(state.z, z, point.z, memory)
        state = State(z, state.iteration + 1, memory)
        save(state)
    return None


def _adapt_step(point: Point, memory: dict[str, Floats]) -> float:
    """The inverse of the curvature between the last two gradients, which needs no extra rounds."""
    step = _FIRST_STEP
    if "step" in memory:
        step = min(_STEP_GROWTH * float(memory["step"]), _LONGEST_STEP)
        moved = float(np.linalg.norm(point.z - memory["last_z"]))
        turned = float(np.linalg.norm(point.gradient - memory["last_gradient"]))
        if moved and turned:
            step = min(step, 0.5 * moved / turned)
    memory.update(step=np.array(step), last_z=point.z, last_gradient=point.gradient)
    return step


def _look_ahead(before: Floats, after: Floats, evaluated: Floats, memory: dict[str, Floats]) -> None:
    pace = float(memory.get("pace", 1.0))
    if (evaluated - after) @ (after - before) > 0:  # momentum has turned uphill: start it again
        pace = 1.0
    next_pace = (1 + math.sqrt(1 + 4 * pace**2)) / 2
    memory.update(pace=np.array(next_pace), lookahead=after + (pace - 1) / next_pace * (after - before))
