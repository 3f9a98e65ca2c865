"""Makes a fit's verdict rest on verified sums.

The objective is convex, so a model is right if its last sums are right, whatever happened on the way. The fit
therefore runs on ordinary rounds, and then goes on from its last point with verifying rounds alone, having
forgotten every sum. If nobody lied, it ends there at once. Otherwise it begins anew on verifying rounds,
so a worker that behaves only when it is checked has to behave from then on.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from nestcore.batch import Floats
from nestcore.messages import Problem
from nestcore.moments import Moments

from ..optimisers.objective import Ask, DivergedError, Point
from ..optimisers.solving import Solution, solve
from ..optimisers.state import State
from ..settings import Settings

_DECODING_ERROR = 1e-6
"""Well above what docs/faults.md allows any scheme."""


class _ContradictedError(Exception):
    pass


def verifying(ask: Ask) -> Ask:
    return lambda theta, query: ask(theta, replace(query, verified=True))


def solve_verified(
    ask: Ask,
    problem: Problem,
    moments: Moments,
    settings: Settings,
    start: Solution | State | Floats | None = None,
    *,
    seen: Callable[[Point], None] = lambda point: None,
    **options: Any,
) -> Solution:
    """`solve`, with as much verifying as the settings ask for."""
    if not settings.verifies:
        return solve(ask, problem, moments, settings, start, seen=seen, **options)
    gradients: dict[float, float] = {}
    """The size of the gradient at each objective that the first sums gave."""
    claimed: list[float] = []

    def note(point: Point) -> None:
        gradients[point.objective] = point.optimality
        seen(point)

    def check(point: Point) -> None:
        seen(point)
        if claimed and _contradicts(point, objective := claimed.pop(), gradients.get(objective), settings):
            raise _ContradictedError

    def run(ask: Ask, start: Solution | State | Floats | None, seen: Callable[[Point], None]) -> Solution:
        return solve(ask, problem, moments, settings, start, seen=seen, **options)

    try:
        first = run(ask, start, note)
        claimed.append(first.objective)
        second = run(verifying(ask), first.state.distrusted(), check)
        if claimed and not math.isclose(second.objective, first.objective, rel_tol=_DECODING_ERROR):
            raise _ContradictedError  # a descent without iterations left shows no point
        return replace(second, rows=first.rows)  # so that a fit that starts from it may keep its curvature
    except (_ContradictedError, DivergedError, ArithmeticError, ValueError):  # wrong sums can cause them all
        # Going on from there would be slower: noise leads along flat directions, as true gradients never do.
        again = run(lambda theta, query: ask(theta, replace(query, verified=True, interim=True)), None, seen)
        return run(verifying(ask), again.state.distrusted(), seen)


def _contradicts(point: Point, objective: float, gradient: float | None, settings: Settings) -> bool:
    """Whether a verified point is no optimum, and differs from what unverified sums said of it."""
    same_gradient = gradient is None or math.isclose(
        gradient, point.optimality, rel_tol=1e-3, abs_tol=_DECODING_ERROR
    )
    same_objective = math.isclose(objective, point.objective, rel_tol=_DECODING_ERROR)
    return not (point.optimality <= settings.tol or (same_gradient and same_objective))
