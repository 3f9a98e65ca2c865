"""Whether no finite optimum exists, because some rows gain for ever, and which columns are to blame."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nestcore.batch import Floats
from nestcore.limits import MAX_COEFFICIENT, within

from .curvature import Step
from .line_search import FLAT, LONG_MOVE, Evaluate, Landing, is_plateau
from .objective import Objective, Point
from .state import Plateau
from .verdict import Ending, OptimiserResult

_LEVEL = 100 * FLAT
"""A plateau is left behind once the objective has fallen by this share."""
_SUSPECT = 1e-4
"""A long step that gains this little is worth a warning, though it proves nothing."""
_LEAP, _LEAP_RISE = 1000.0, 1.01
"""So many steps make the curvature of the rows that move underflow. The others may suffer this much."""
_PROBE, _PROBED_LOSS, _PROBE_AGAIN = 1e9, 1e-5, 100.0
"""The multiple of a model to try, from which mean loss on, and after which fall of it once more."""
_FEW_COLUMNS = (1, 2, 4)
"""The numbers of leading suspects that are tried alone. Each try is a fit."""


def is_possible(objective: Objective) -> bool:
    return not (objective.l1 or objective.l2) and objective.loss.separation is not None


def is_worth_probing(objective: Objective, point: Point, probed_loss: float) -> bool:
    is_low = objective.loss.has_classes and point.log_loss <= min(_PROBED_LOSS, probed_loss / _PROBE_AGAIN)
    return is_low and is_possible(objective) and within(point.theta, MAX_COEFFICIENT / _PROBE)


def complete(objective: Objective, point: Point) -> OptimiserResult | None:
    """If the model puts every row on its own side, a huge multiple of it has no loss at all. One round."""
    if objective.inquire(point, _PROBE * point.x)[-1]:
        return None
    return OptimiserResult(
        point, Ending.SEPARATED, math.inf, _differences(point.x), _PROBE * point.x, complete=True
    )


def suspect(objective: Objective, point: Point, step: Step) -> Floats | None:
    return step.direction if is_possible(objective) and is_plateau(objective, point, step, _SUSPECT) else None


def leap(objective: Objective, start: Point, step: Step, evaluate: Evaluate) -> Landing | None:
    """Takes the rows that make a plateau out of play. If they were only outliers, the others pull back."""
    if not (is_possible(objective) and is_plateau(objective, start, step)):
        return None
    point, sums = evaluate(start.x + _LEAP * step.direction)
    return Landing(point, sums, _LEAP, 0.0) if point.objective <= _LEAP_RISE * start.objective else None


def still_on(objective: Objective, plateau: Plateau | None, point: Point) -> Plateau | None:
    is_left = plateau and point.objective < plateau.objective - _LEVEL * objective.height(point)
    return None if is_left else plateau


def review(
    objective: Objective, result: OptimiserResult, step: Step, plateau: Plateau | None, exact: bool
) -> OptimiserResult:
    """Of a fit that has ended. An `exact` curvature that is whole proves that an optimum exists."""
    point, is_settled = result.point, result.ending is Ending.CONVERGED and is_possible(objective)
    has_vanished = is_settled and step.runaway is not None
    if plateau and (has_vanished or (is_settled and not exact) or result.ending is Ending.ROUNDING):
        way = _differences(point.x - plateau.x)
        is_long = np.abs(way * objective.ranges).max() * objective.rate > _LEAP * LONG_MOVE / 2
        if is_long and abs(point.objective - plateau.objective) <= _LEVEL * objective.height(point):
            # The model from before the leap is as good, and its coefficients are far smaller.
            return OptimiserResult(
                objective.evaluate(plateau.x)[0], Ending.SEPARATED, runaway=way, limit=point.x
            )
    if has_vanished:
        return OptimiserResult(point, Ending.SEPARATED, runaway=step.runaway, limit=point.x)
    return result if is_settled else replace(result, runaway=suspect(objective, point, step))


def narrowed(
    objective: Objective, result: OptimiserResult, fit: Callable[[Objective], OptimiserResult]
) -> OptimiserResult:
    """Once every row is separated, innocent columns grow too. So blame a few that suffice, if there are."""
    blame = objective.spreads(_differences(result.point.x))
    for count in (count for count in _FEW_COLUMNS if count < np.count_nonzero(blame)):
        few = copy.copy(objective)
        few.fitted, few.seen = objective.fitted.copy(), lambda _: objective.seen(result.point)
        few.fitted[np.argsort(-blame, kind="stable")[count:]] = False
        if (found := fit(few)).complete:
            return replace(result, runaway=found.runaway)
    return result


def _differences(direction: Floats) -> Floats:
    """Without any shift that all classes share."""
    return direction - direction.mean(axis=1, keepdims=True) if direction.shape[1] > 1 else direction
