"""Makes a fit's verdict rest on verified sums.

The objective is convex, so a model is right if its last sums are right, whatever happened on the way. The fit
therefore runs on ordinary rounds, and then goes on from its last point with verifying rounds alone, having
forgotten every sum. If nobody lied, it ends there at once. Otherwise it goes on to the true optimum, and a
worker that behaves only when it is checked has to behave from then on.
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
    figures: list[tuple[float, float]] = []

    def note(point: Point) -> None:
        figures.append((point.objective, point.optimality))
        seen(point)

    def run(ask: Ask, start: Solution | State | Floats | None) -> Solution:
        figures.clear()
        return solve(ask, problem, moments, settings, start, seen=note, **options)

    if not settings.verifies:
        return solve(ask, problem, moments, settings, start, seen=seen, **options)
    try:
        first = run(ask, start)
    except (DivergedError, ArithmeticError, ValueError):  # which wrong sums can cause, too
        return run(verifying(ask), None)
    claimed = first.objective, dict(figures).get(first.objective)
    second = run(verifying(ask), first.state.distrusted())
    if second.converged or _bear_out(claimed, figures[0] if figures else (second.objective, 0.0)):
        return second
    return run(verifying(ask), None)  # wrong sums used up the iterations, or led too far astray


def _bear_out(claimed: tuple[float, float | None], verified: tuple[float, float]) -> bool:
    """Each is the objective and the size of the gradient, at the same point."""
    return math.isclose(claimed[0], verified[0], rel_tol=_DECODING_ERROR) and (
        claimed[1] is None or math.isclose(claimed[1], verified[1], rel_tol=1e-3, abs_tol=_DECODING_ERROR)
    )
