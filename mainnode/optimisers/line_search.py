"""Shortens a step until the objective falls. Every trial is a round, so the first usually has to do."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nestcore.batch import Floats

from .curvature import Step
from .objective import Objective, Point
from .state import LoopState

FLAT, LONG_MOVE = 1e-10, 0.3
"""A step that gains this share of the objective, and yet moves some row this far, is on a plateau."""
_TAIL = 0.8
"""A step of length t that leaves this share of e^−t of its slope is on a tail, where longer ones are safe."""
_LONGEST, _LONGEST_IF_FLAT = 4.0, 64.0
"""In Newton steps, each of which moves a row on such a tail by only 1."""
_MOST_TRIALS = 30
"""Each cuts deeper than the last, so these span every length that double precision can tell apart."""
_SUFFICIENT = 1e-4
"""Armijo's condition: the share of the decrease that the first slope promises."""
_LOSS_NOISE, _SLOPE_NOISE = 1e-9, 1e-18
"""What decoding may leave in a loss, and in a slope near the optimum, as shares of the objective."""
_DEEPEST_CUT = 1e-12
"""An interpolation that asks for less than this share of a step has been misled by an overflow."""
_WALL = 100.0
"""A slope that grows this much along a step fits no parabola."""
_LEAST_SHARE, _SHORT_OF_WALL = 0.1, 0.9
"""Safeguards: a parabola is not trusted for a deeper cut, and a trial at the wall itself would fail again."""

Evaluate = Callable[[Floats], tuple[Point, Floats]]


@dataclass(frozen=True, eq=False)
class Landing:
    point: Point
    sums: Floats
    """What the query summed there beyond the gradient."""
    length: float
    slope_left: float
    """The slope where the step ended, over that where it began."""


def is_plateau(objective: Objective, point: Point, step: Step, flat: float = FLAT) -> bool:
    return step.decrease <= flat * objective.height(point) and step.move >= LONG_MOVE


def search(
    objective: Objective, start: Point, way: Step, evaluate: Evaluate, length: float
) -> Landing | None:
    """None if no length helps. One above 1 is tried only on a long step that passes no kink."""
    kinks = np.sign(start.x) != np.sign(start.x + length * way.direction)
    length = 1.0 if way.move < LONG_MOVE or (objective.l1 and kinks[:-1].any()) else length
    height, most = objective.height(start), 0.5
    for _ in range(_MOST_TRIALS):
        x = way.path(length) if way.path else start.x + length * way.direction
        step = x - start.x
        if not step.any():
            return None
        l1_rise = objective.l1_rise(start.x, step)
        first = objective.slope(start, step) + l1_rise
        if not first < _SLOPE_NOISE * height:  # a path that bends may climb although it sets off downhill
            length /= 2
            continue
        (point, sums), share = evaluate(x), 0.0
        if math.isfinite(point.objective):
            last, rise = objective.slope(point, step) + l1_rise, point.smooth - start.smooth + l1_rise
            # Near the optimum the true rise sinks below the loss's rounding and decoding error, and then the
            # two slopes give it far more precisely. Convexity puts it between them, unless it is such noise.
            if max(abs(rise), abs(last)) <= _LOSS_NOISE * height or not 2 * first <= rise <= last + abs(last):
                rise = (first + last) / 2
            if rise <= _SUFFICIENT * first + _SLOPE_NOISE * height:
                return Landing(point, sums, length, last / first if first < 0 else 0.0)
            share = _better_share(first, last, rise) if last > first else 0.0
        length *= min(share, most) if share > _DEEPEST_CUT else most**3
        most = max(most / 2, _DEEPEST_CUT ** (1 / 3))
    return None


def _better_share(first: float, last: float, rise: float) -> float:
    if last < -_WALL * first:
        return max(_LEAST_SHARE, first / (2 * (first - rise))) if rise > first else 0.0
    # The step ran into a wall, such as an outlier thrown to the wrong side. That is where the tangents meet.
    return _SHORT_OF_WALL * (last - rise) / (last - first)


def advanced(
    progress: LoopState, objective: Objective, start: Point, step: Step, landing: Landing | None, newton: bool
) -> LoopState:
    """Counts stalls, and sets the next length. A quasi-Newton step that had to be shortened is one too."""
    stalls, lowest = 0 if newton else max(0, progress.stalls - 1), progress.least_objective
    progress = replace(progress, age=progress.age + bool(landing), last_decrease=step.decrease, length=1.0)
    if not landing or not (newton or landing.length >= 1):
        return replace(progress, stalls=progress.stalls + 1)
    if 1 <= (length := landing.length) <= _LONGEST_IF_FLAT and landing.slope_left > _TAIL / math.e**length:
        longest = _LONGEST_IF_FLAT if is_plateau(objective, start, step) else _LONGEST
        progress = replace(progress, length=min(2 * length, longest))
    if (reached := landing.point.objective) < min(start.objective, lowest) - FLAT * objective.height(start):
        return replace(progress, least_objective=reached, least_decrease=math.inf, stalls=stalls)
    if step.decrease < progress.least_decrease / 2:
        return replace(progress, least_decrease=step.decrease, stalls=stalls)
    return replace(progress, stalls=progress.stalls + 1)
