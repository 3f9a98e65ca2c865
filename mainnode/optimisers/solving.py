"""One fit, from a way to ask for sums to a model and a verdict in words. Knows nothing of the cluster."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import Problem
from nestcore.moments import Moments

from ..settings import Settings
from . import separation
from .descent import descend
from .full import Full
from .loop import Loop
from .objective import Ask, Objective, Point, Rows
from .state import LoopState, Save, State
from .verdict import Ending, OptimiserResult, checked, reason, separation_warning

_LONG_FIT = 100
"""A fit of this many steps may have had no optimum to reach, which half as many Newton steps find out."""
_WORSE = 1e-9
"""A rise of the objective by this share is more than decoding error."""


@dataclass(frozen=True, eq=False)
class Solution:
    theta: Floats
    log_loss: float
    """The mean loss, of whichever family."""
    objective: float
    ending: Ending
    reason: str
    warnings: tuple[str, ...]
    state: State
    rows: Rows
    limit: Floats | None
    """If rows are separated, a θ so far on their side that they have no curvature left."""

    @property
    def converged(self) -> bool:
        return self.ending is Ending.CONVERGED

    @property
    def coef(self) -> Floats:
        """One row per output, as in scikit-learn."""
        return self.theta[:-1].T + 0.0  # adding zero turns −0.0 into 0.0

    @property
    def intercept(self) -> Floats:
        intercept: Floats = self.theta[-1]
        # A common shift changes no probability, and scikit-learn's sum to zero.
        return intercept - (float(intercept.mean()) if len(intercept) > 1 else 0.0)


def solve(
    ask: Ask,
    problem: Problem,
    moments: Moments,
    settings: Settings,
    start: Solution | State | Floats | None = None,
    *,
    save: Save | None = None,
    seen: Callable[[Point], None] | None = None,
    names: Sequence[str] | None = None,
    total_weight: float | None = None,
    options: Mapping[str, Any] | None = None,
    ask_here: Ask | None = None,
) -> Solution:
    """Goes on from a state, or starts from a θ, or from another solution and the curvature that it knew.

    `seen` is told the point after each round. `Rows` explains the last three arguments.
    """
    rows = Rows(ask, problem, moments, total_weight, options or {}, ask_here)
    objective = Objective(rows, settings, seen)
    latest = [_first_state(objective, start)]
    del start

    def remember(state: State) -> None:
        latest[0] = state
        if save:
            save(state)

    if settings.optimizer in ("gd", "nesterov"):
        result = descend(objective, settings, latest[0], remember)
    else:
        result = Loop(objective, settings, latest[0], remember).run()
    result = checked(objective, settings, _explained(objective, settings, result, latest[0].iteration))
    model = result.point.theta, result.point.log_loss, result.point.objective
    warning = separation_warning(objective, result, names)
    words, warnings = reason(objective, settings, result, names), (warning,) if warning else ()
    limit = None if result.limit is None else objective.theta(result.limit)
    return Solution(*model, result.ending, words, warnings, latest[0], rows, limit)


def _explained(
    objective: Objective, settings: Settings, result: OptimiserResult, iteration: int
) -> OptimiserResult:
    """Spends a few rounds on why a fit has not converged, where the advice depends on it."""
    newton = replace(settings, optimizer="auto", max_iter=_LONG_FIT // 2, learning_rate=None)
    if result.ending in (Ending.ITERATIONS, Ending.UNCONFIRMED, Ending.ROUNDING) and settings.learning_rate:
        start = objective.start(State()) if settings.optimizer == "newton" else np.zeros(objective.shape)
        if result.point.objective > objective.point(start, objective.sum(start)).objective * (1 + _WORSE):
            return OptimiserResult(result.point, Ending.DIVERGED)
    is_long = result.ending in (Ending.ITERATIONS, Ending.UNCONFIRMED) and iteration >= _LONG_FIT
    if is_long and newton.tol and separation.is_possible(objective) and Full(objective).fit_cost <= iteration:
        found = Loop(objective, newton, State(0, result.point.x, progress=LoopState(proving=True))).run()
        result = replace(found, point=result.point) if found.ending is Ending.SEPARATED else result
    if result.complete:
        return separation.narrowed(objective, result, lambda few: Loop(few, newton, State()).run())
    return result


def _first_state(objective: Objective, start: Solution | State | Floats | None) -> State:
    if start is None or isinstance(start, State):
        return start or State()
    if isinstance(start, np.ndarray):
        return State(x=objective.theta(start, -1.0))
    if start.rows != objective.rows or start.state.x is None or start.ending is Ending.SEPARATED:
        return _first_state(objective, start.theta)
    return replace(start.state, iteration=0, progress=LoopState(age=start.state.progress.age), plateau=None)
