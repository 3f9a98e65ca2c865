"""Whether no finite optimum exists, because some rows gain for ever, and which columns are to blame."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nestcore.batch import Floats
from nestcore.limits import MAX_COEFFICIENT, within

from .curvature import Step
from .line_search import Evaluate, Landing
from .objective import Objective, Point
from .state import Plateau
from .verdict import Ending, Result

FLAT, LONG_MOVE = 1e-10, 0.3
"""A step that gains this share of the objective, and yet moves some row this far, is on a plateau."""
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
    is_low = point.log_loss <= min(_PROBED_LOSS, probed_loss / _PROBE_AGAIN)
    return (
        is_low
        and is_possible(objective)
        and objective.loss.has_classes
        and within(point.theta, MAX_COEFFICIENT / _PROBE)
    )


def complete(objective: Objective, point: Point) -> Result | None:
    """If the model puts every row on its own side, a huge multiple of it has no loss at all. One round."""
    if objective.inquire(point, _PROBE * point.x)[-1]:
        return None
    return Result(
        point, Ending.SEPARATED, runaway=_differences(point.x), limit=_PROBE * point.x, complete=True
    )


def is_plateau(objective: Objective, point: Point, step: Step, flat: float = FLAT) -> bool:
    return step.decrease <= flat * objective.height(point) and step.move >= LONG_MOVE


def suspect(objective: Objective, point: Point, step: Step) -> Floats | None:
    return step.direction if is_possible(objective) and is_plateau(objective, point, step, _SUSPECT) else None


def leap(objective: Objective, start: Point, step: Step, evaluate: Evaluate) -> Landing | None:
    """Takes the rows that make a plateau out of play. If they were only outliers, the others pull back."""
    if not (is_possible(objective) and is_plateau(objective, start, step)):
        return None
    point, sums = evaluate(start.x + _LEAP * step.direction)
    return Landing(point, sums, _LEAP, 0.0) if point.objective <= _LEAP_RISE * start.objective else None


def still_on(objective: Objective, plateau: Plateau | None, point: Point) -> Plateau | None:
    return (
        plateau
        if plateau and point.objective >= plateau.objective - _LEVEL * objective.height(point)
        else None
    )


def partial(
    objective: Objective, result: Result, step: Step, plateau: Plateau | None, exact: bool
) -> Result | None:
    """For a fit that has come to rest. An `exact` curvature that is whole proves that an optimum exists."""
    point, has_vanished = result.point, result.ending is Ending.CONVERGED and step.runaway is not None
    is_open = result.ending is Ending.ROUNDING or (result.ending is Ending.CONVERGED and not exact)
    if not (is_possible(objective) and (has_vanished or is_open)):
        return None
    if plateau and abs(point.objective - plateau.objective) <= _LEVEL * objective.height(point):
        way = _differences(point.x - plateau.x)
        if (np.abs(way) * objective.ranges[:, None]).max() * objective.rate > _LEAP * LONG_MOVE / 2:
            # The model from before the leap is as good, and its coefficients are far smaller.
            return Result(objective.evaluate(plateau.x)[0], Ending.SEPARATED, runaway=way, limit=point.x)
    return Result(point, Ending.SEPARATED, runaway=step.runaway, limit=point.x) if has_vanished else None


def narrowed(objective: Objective, result: Result, fit: Callable[[Objective], Result]) -> Result:
    """Once every row is separated, innocent columns grow too. So blame a few that suffice, if there are."""
    assert result.runaway is not None
    blame = objective.spreads(result.runaway)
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
