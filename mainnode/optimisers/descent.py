"""Gradient descent and Nesterov's method, one round per iteration, with a proximal step for L1."""

import math
from dataclasses import replace

import numpy as np

from nestcore.batch import Floats
from nestcore.limits import MAX_COEFFICIENT, within

from ..settings import Settings
from .loop import Loop
from .objective import DivergedError, Objective, Point, overflow
from .state import Descent, Save, State, Sums
from .verdict import Ending, OptimiserResult

_FIRST_STEP = 0.25
"""Of the inverse of a typical curvature, since correlated columns add theirs up."""
_STEP_GROWTH, _LONGEST_STEP, _RETREAT = 1.1, 1e6, 10.0
"""Two gradients show one direction only, so a step grows slowly and not for ever. An overflow cuts it."""
_DOUBT = 10.0
"""A proof costs rounds, so after one has failed the gradient must fall by this factor."""


class _Variables:
    """z is standardised, except that an explicit learning rate is meant for the features as given."""

    def __init__(self, objective: Objective, standardised: bool) -> None:
        self._objective, self._standardised = objective, standardised
        weights = np.append(objective.l1 / objective.scale ** int(standardised), 0.0)
        self.l1_weights = np.repeat(weights, objective.shape[1])

    def of(self, x: Floats) -> Floats:
        return (self._objective.to_standard(x) if self._standardised else self._objective.theta(x)).ravel()

    def x(self, z: Floats) -> Floats:
        objective, z = self._objective, z.reshape(self._objective.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            x = objective.from_standard(z) if self._standardised else objective.theta(z, -1.0)
            if not within(objective.theta(x), MAX_COEFFICIENT):
                raise DivergedError(f"a coefficient passed {MAX_COEFFICIENT:g}")
        return x

    def gradient(self, point: Point) -> Floats:
        objective, gradient = self._objective, self._objective.gradient(point)
        if self._standardised:
            return objective.standard_gradient(gradient).ravel()
        gradient[objective.centred] += objective.centres[:, None] * gradient[-1]
        return gradient.ravel()


def descend(objective: Objective, settings: Settings, state: State, save: Save) -> OptimiserResult:
    iteration, rate, runaway = state.iteration, settings.learning_rate, None
    variables, from_zero = _Variables(objective, not rate), rate or objective.loss.has_classes
    x = np.zeros(objective.shape) if from_zero and state.x is None else objective.start(state)
    now = state.descent or Descent(variables.of(x))
    while True:
        is_last = iteration >= settings.max_iter
        start = now.z if is_last or now.lookahead is None else now.lookahead
        x = variables.x(start)
        # Only the summary needs the loss after the last update, so that is not counted as a round.
        point = objective.point(x, objective.sum(x)) if is_last else objective.evaluate(x)[0]
        if settings.tol and point.optimality <= min(settings.tol, now.doubted / _DOUBT):
            there = State(iteration, x, sums=Sums(point.log_loss, point.loss_gradient))
            result = Loop(objective, settings, there).judge()
            if result.ending is not Ending.UNCONFIRMED or not point.optimality:
                return result
            now, runaway = replace(now, doubted=point.optimality), result.runaway
        if math.isinf(point.objective):
            if is_last or now.last_z is None or now.last_gradient is None:
                raise DivergedError("the loss overflowed") if iteration else overflow(0)
            start, gradient = now.last_z, now.last_gradient  # the last good point
            now = replace(now, step=now.step / _RETREAT, momentum=1.0)
        elif is_last:
            ending = Ending.UNCONFIRMED if 0 < settings.tol >= point.optimality else Ending.ITERATIONS
            return OptimiserResult(point, ending, runaway=runaway)
        else:
            gradient = variables.gradient(point)
            now = now if rate else _adapt_step(now, start, gradient, _FIRST_STEP / objective.curvature)
        with np.errstate(over="ignore", invalid="ignore"):  # the next θ is checked, and reports divergence
            step = rate or now.step
            z = start - step * gradient
            z -= np.clip(z, -step * variables.l1_weights, step * variables.l1_weights)
            now = _look_ahead(now, z, start) if settings.optimizer == "nesterov" else replace(now, z=z)
        iteration += 1
        save(State(iteration, descent=now))


def _adapt_step(now: Descent, z: Floats, gradient: Floats, first: float) -> Descent:
    """Half the inverse of the curvature between the last two gradients, which needs no extra rounds."""
    step = first
    if now.last_z is not None and now.last_gradient is not None:
        step = min(_STEP_GROWTH * now.step, _LONGEST_STEP * first)
        moved, turned = np.linalg.norm(z - now.last_z), np.linalg.norm(gradient - now.last_gradient)
        if moved and turned:
            step = min(step, float(0.5 * moved / turned))
    return replace(now, step=step, last_z=z, last_gradient=gradient)


def _look_ahead(now: Descent, z: Floats, evaluated: Floats) -> Descent:
    last = 1.0 if (evaluated - z) @ (z - now.z) > 0 else now.momentum  # start again when it turns uphill
    momentum = (1 + math.sqrt(1 + 4 * last**2)) / 2
    return replace(now, z=z, momentum=momentum, lookahead=z + (last - 1) / momentum * (z - now.z))
