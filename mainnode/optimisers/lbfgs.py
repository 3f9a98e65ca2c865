"""L-BFGS on standardised features, which hands over to Newton's method once the gradient is small.

Under an L1 term it moves only the coefficients that are not held at zero, and stops each at zero rather
than let it change sign, so zeros are exact.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nestcore.batch import Floats

from ..settings import Settings
from . import newton
from .line_search import search
from .objective import Objective, Point
from .state import Ending, Result, Save, State

_FEWEST_PAIRS, _MOST_PAIRS = 6, 50
"""A long memory saves rounds, and costs the main node little as long as the model is small."""
_HISTORY_NUMBERS = 1_500_000
_MOST_IDLE = 50


def minimise(
    objective: Objective,
    settings: Settings,
    state: State,
    save: Save,
    hand_over: Callable[[int], bool] = lambda iteration: False,
) -> Result:
    if newton.has_begun(state):
        return newton.finish(objective, settings, state, save)
    point = objective.recall(state) or objective.evaluate(objective.start(state))[0]
    pairs = [state.memory[name] for name in sorted(state.memory) if name.startswith("pair_")]
    most = min(_MOST_PAIRS, max(_FEWEST_PAIRS, _HISTORY_NUMBERS // objective.size))
    iteration, idle = state.iteration, float(state.memory.get("idle", 0))
    del state  # a long history is worth freeing
    while True:
        history = {f"pair_{age:02}": pair for age, pair in enumerate(pairs)}
        save(objective.state(point, iteration, {**history, "idle": np.array(idle)}))
        del history
        is_done = point.optimality <= settings.tol or idle >= _MOST_IDLE or hand_over(iteration)
        if (settings.tol and is_done) or math.isinf(point.objective):
            pairs.clear()
            return newton.finish(objective, settings, objective.state(point, iteration, {}), save)
        if iteration >= settings.max_iter:
            return newton.explain(objective, settings, Result(point, Ending.ITERATIONS), iteration)
        gradient = objective.standard_gradient(objective.gradient(point))
        landing = search(
            objective, point, _path(objective, point, gradient, pairs), lambda x: objective.evaluate(x)[0]
        )
        iteration += 1
        if not landing:
            idle = idle + 1 if pairs else _MOST_IDLE
            pairs.clear()
            point = point if settings.tol else objective.evaluate(point.x)[0]
            continue
        idle = 0 if landing.point.objective < point.objective - 1e-15 * objective.height(point) else idle + 1
        turn = objective.standard_gradient(objective.gradient(landing.point)) - gradient
        pairs.append(np.array([objective.to_standard(landing.point.x - point.x).ravel(), turn.ravel()]))
        del pairs[:-most]
        point = landing.point


def _path(
    objective: Objective, point: Point, gradient: Floats, pairs: list[Floats]
) -> Callable[[float], Floats]:
    if not objective.l1:
        direction = objective.from_standard(_direction(objective, gradient.ravel(), pairs))
        return lambda length: point.x + length * direction
    units = np.vstack([objective.scale, [1.0]])
    slopes = objective.subgradient(point.x, gradient * units) / units
    signs = np.where(point.x, np.sign(point.x), -np.sign(slopes))
    free = signs != 0
    free[-1], signs[-1] = True, 0.0
    chosen: Any = np.flatnonzero(free)
    step = np.zeros(objective.size)
    step[chosen] = _direction(
        objective, slopes.ravel()[chosen], [pair.take(chosen, axis=1) for pair in pairs]
    )
    step = step.reshape(objective.shape) / units

    def path(length: float) -> Floats:
        x: Floats = point.x + length * step
        x[signs * x < 0] = 0.0
        x[-1] -= objective.mean @ (x - point.x)[:-1]
        return x

    return path


def _direction(objective: Objective, gradient: Floats, pairs: list[Floats]) -> Floats:
    """Minus the gradient, times the inverse Hessian that the pairs of steps and turns imply."""
    usable = [(step, turn, bend) for step, turn in pairs if (bend := float(step @ turn)) > 1e-300]
    direction, shares = -gradient, []
    if not usable:
        return direction / max(objective.curvature, math.sqrt(gradient @ gradient) / objective.unit)
    for step, turn, bend in reversed(usable):
        shares.append(float(step @ direction) / bend)
        direction -= shares[-1] * turn
    _, turn, bend = usable[-1]
    direction *= bend / float(turn @ turn)
    for step, turn, bend in usable:
        direction += (shares.pop() - float(turn @ direction) / bend) * step
    return direction
