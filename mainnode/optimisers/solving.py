"""One fit, from a way to ask for sums to a model and a verdict in words. Knows nothing of the cluster."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import Problem
from nestcore.moments import Moments

from ..settings import Settings
from . import OPTIMIZERS
from .objective import Ask, Objective, Point, Rows
from .state import Ending, Result, Save, State
from .verdict import checked, reason, separation_warning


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

    module, function = OPTIMIZERS[settings.optimizer].split(":")
    optimise = getattr(importlib.import_module(f".{module}", __package__), function)
    result: Result = checked(objective, settings, optimise(objective, settings, latest[0], remember))
    point, warning = result.point, separation_warning(objective, result, names)
    words = reason(objective, settings, result, names)
    warnings = (warning,) if warning else ()
    return Solution(
        point.theta, point.log_loss, point.objective, result.ending, words, warnings, latest[0], rows
    )


def _first_state(objective: Objective, start: Solution | State | Floats | None) -> State:
    if start is None:
        return State(np.zeros(objective.size))
    if isinstance(start, State):
        return start
    if isinstance(start, np.ndarray):
        return State(np.zeros(0), 0, {"x": objective.from_theta(start)})
    rows, earlier, memory = objective.rows, start.rows, dict(start.state.memory)
    if "x" not in memory or earlier.moments is not rows.moments or start.ending is Ending.SEPARATED:
        return _first_state(objective, start.theta)
    for name in (
        "pace_of_newton",
        "plateau",
        "idle",
        *(n for n in memory if n.startswith("pair_")),
    ):
        memory.pop(name, None)
    if (earlier.ask, earlier.options, earlier.total_weight) != (rows.ask, rows.options, rows.total_weight):
        memory.pop("loss", None)  # the sums were over other rows
        if "hessian_of" in memory:
            memory["hessian_of"] = memory["hessian_of"] * [1, 0]
    return State(np.zeros(0), 0, memory)
