"""Shortens a step until the objective falls. Every trial is a round, so the first usually has to do."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from nestcore.batch import Floats

from .objective import Objective, Point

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

Evaluate = Callable[[Floats], tuple[Point, Floats]]


@dataclass(frozen=True, eq=False)
class Landing:
    point: Point
    sums: Floats
    """What the query summed there beyond the gradient."""
    length: float
    slope_left: float
    """The slope where the step ended, over that where it began."""


def search(
    objective: Objective,
    start: Point,
    path: Callable[[float], Floats],
    evaluate: Evaluate,
    length: float = 1.0,
) -> Landing | None:
    """`path` gives the x for a length. None if no length helps."""
    height, most = objective.height(start), 0.5
    for _ in range(_MOST_TRIALS):
        x = path(length)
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
            share = _better_share(first, last, rise)
        length *= min(share, most) if share > _DEEPEST_CUT else most**3
        most = max(most / 2, _DEEPEST_CUT ** (1 / 3))
    return None


def _better_share(first: float, last: float, rise: float) -> float:
    if not last > first:
        return 0.0
    if last < -_WALL * first:
        return max(0.1, first / (2 * (first - rise))) if rise > first else 0.0
    # The step ran into a wall, such as an outlier thrown to the wrong side. That is where the tangents meet.
    return 0.9 * (last - rise) / (last - first)
