"""Gradient descent and Nesterov's method, one round per iteration, with a proximal step for L1."""

import math

import numpy as np

from nestcore.batch import Floats
from nestcore.limits import MAX_COEFFICIENT, within

from ..settings import Settings
from .newton import explain, judge
from .objective import DivergedError, Objective, Point
from .state import Ending, Result, Save, State

_STEP_GROWTH = 1.1
_LONGEST_STEP = 1e6


class _Variables:
    """z is standardised, except that an explicit learning rate is meant for the features as given."""

    def __init__(self, objective: Objective, standardised: bool) -> None:
        self._objective, self._standardised = objective, standardised
        l1_weights = np.zeros(objective.shape)
        l1_weights[:-1] = objective.l1 / objective.scale if standardised else objective.l1
        self.l1_weights = l1_weights.ravel()

    def of(self, x: Floats) -> Floats:
        return (self._objective.to_standard(x) if self._standardised else self._objective.theta(x)).ravel()

    def x(self, z: Floats) -> Floats:
        objective = self._objective
        with np.errstate(over="ignore", invalid="ignore"):
            z = z.reshape(objective.shape)
            x = objective.from_standard(z) if self._standardised else objective.from_theta(z)
            if not within(objective.theta(x), MAX_COEFFICIENT):
                raise _diverged(f"a coefficient passed {MAX_COEFFICIENT:g}")
        return x

    def gradient(self, point: Point) -> Floats:
        objective = self._objective
        gradient = objective.gradient(point)
        if self._standardised:
            return objective.standard_gradient(gradient).ravel()
        gradient[objective.centred] += objective.centres[:, None] * gradient[-1]
        return gradient.ravel()


def _diverged(how: str) -> DivergedError:
    return DivergedError(f"the optimiser diverged ({how}): lower --learning-rate, or leave it out")


def descend(objective: Objective, settings: Settings, state: State, save: Save) -> Result:
    variables = _Variables(objective, settings.learning_rate is None)
    if "x" in state.memory or not (
        objective.rows.problem.classes or settings.learning_rate or state.iteration
    ):
        state = State(variables.of(objective.start(state)), state.iteration)
    verdict = None
    while True:
        memory, is_last = dict(state.memory), state.iteration >= settings.max_iter
        start = state.z if is_last else memory.get("lookahead", state.z)
        x = variables.x(start)
        # Only the summary needs the loss after the last update, so that is not counted as a round.
        point = objective.point(x, objective.sum(x)) if is_last else objective.evaluate(x)[0]
        if settings.tol and point.optimality <= min(
            settings.tol, float(memory.get("doubted", math.inf)) / 10
        ):
            verdict = judge(objective, settings, point, state.iteration)
            if verdict.ending is not Ending.UNCONFIRMED or not point.optimality:
                return verdict
            memory["doubted"] = np.array(point.optimality)
        if math.isinf(point.objective) and (is_last or "last_z" not in memory):
            raise _diverged("the loss overflowed")
        if is_last:
            result = Result(
                point, _ending(objective, settings, point), runaway=verdict.runaway if verdict else None
            )
            return (
                result
                if result.ending is Ending.DIVERGED
                else explain(objective, settings, result, state.iteration)
            )
        if math.isinf(point.objective):  # back to the last good point, with a shorter step
            start, gradient = memory["last_z"], memory["last_gradient"]
            memory.update(step=memory["step"] / 10, pace=np.array(1.0))
            step = float(memory["step"])
        else:
            gradient = variables.gradient(point)
            step = settings.learning_rate or _adapt_step(start, gradient, 0.25 / objective.curvature, memory)
        with np.errstate(over="ignore", invalid="ignore"):  # the next θ is checked, and reports divergence
            z = start - step * gradient
            z -= np.clip(z, -step * variables.l1_weights, step * variables.l1_weights)
            if settings.optimizer == "nesterov":
                _look_ahead(state.z, z, start, memory)
        state = State(z, state.iteration + 1, memory)
        save(state)


def _ending(objective: Objective, settings: Settings, point: Point) -> Ending:
    classes = objective.rows.problem.classes
    if classes and settings.learning_rate and point.log_loss > math.log(classes) * (1 + 1e-9):
        return Ending.DIVERGED
    return Ending.UNCONFIRMED if 0 < settings.tol >= point.optimality else Ending.ITERATIONS


def _adapt_step(z: Floats, gradient: Floats, first: float, memory: dict[str, Floats]) -> float:
    """The inverse of the curvature between the last two gradients, which needs no extra rounds."""
    step = first
    if "step" in memory:
        step = min(_STEP_GROWTH * float(memory["step"]), _LONGEST_STEP * first)
        moved = float(np.linalg.norm(z - memory["last_z"]))
        turned = float(np.linalg.norm(gradient - memory["last_gradient"]))
        if moved and turned:
            step = min(step, 0.5 * moved / turned)
    memory.update(step=np.array(step), last_z=z, last_gradient=gradient)
    return step


def _look_ahead(before: Floats, after: Floats, evaluated: Floats, memory: dict[str, Floats]) -> None:
    pace = float(memory.get("pace", 1.0))
    if (evaluated - after) @ (after - before) > 0:  # momentum has turned uphill: start it again
        pace = 1.0
    next_pace = (1 + math.sqrt(1 + 4 * pace**2)) / 2
    memory.update(pace=np.array(next_pace), lookahead=after + (pace - 1) / next_pace * (after - before))
