"""How a fit ends: the decision, and its reason in words. Nothing here takes a round."""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from nestcore.batch import Floats
from nestcore.notes import option

from ..settings import Settings
from .objective import DivergedError, Objective, Point

MOST_STALLS = 6
"""After this many Newton steps in a row without progress, only rounding is left."""
_ROUNDING_ALLOWANCE = 100.0
"""By this factor the gradient may exceed `tol` at a proven optimum, if rounding keeps it from falling."""
_ROUNDED_GRADIENT, _ROUNDED_TERM = 1e-11, 1e7
"""Below such a gradient, or beside such a term in a predictor, rounding is the likely cause of a stall."""
_TOLS_PER_GAP, _STEP_TOLS, _MOVE_TOLS = 10, 10, 1000
"""A small gradient leaves flat directions open, so `tol` also bounds the gap, the step and a row's move."""
_BEST_PRECISION = 1e-15
"""No sum is more precise than this share of itself, so no smaller gap is claimed."""
_MOST_NAMES, _LEAST_BLAME = 5, 0.02
"""A message names this many columns, of those with at least this share of the worst one's blame."""


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    ITERATIONS = enum.auto()
    SEPARATED = enum.auto()
    """No finite optimum exists."""
    ROUNDING = enum.auto()
    """Double precision allows no further progress."""
    UNCONFIRMED = enum.auto()
    """The gradient is small, but that proved nothing."""
    DIVERGED = enum.auto()


@dataclass(frozen=True, eq=False)
class OptimiserResult:
    point: Point
    ending: Ending
    gap: float = math.inf
    """How far the objective is above its minimum, at most."""
    runaway: Floats | None = None
    """The direction in which the coefficients could grow for ever."""
    limit: Floats | None = None
    """An x so far that way that the separated rows have no curvature left."""
    complete: bool = False
    """Whether those are all rows."""


@dataclass(frozen=True)
class Goal:
    """What `tol` asks for at one point, as docs/training.md promises it."""

    gradient: float
    gap: float
    decrease: float
    move: float

    @classmethod
    def of(cls, objective: Objective, settings: Settings, point: Point) -> "Goal":
        tol, height, rows = settings.tol, objective.height(point), objective.rows.moments.rows
        decrease = (_STEP_TOLS * tol) ** 2 * height
        if settings.standard_errors:  # the step that is left must be a small share of one of those too
            decrease = min(decrease, tol / _TOLS_PER_GAP * min(height / rows, 1 / objective.weight))
        move = _MOVE_TOLS * tol * max(1.0, objective.loss.curvature_rate)
        return cls(tol, tol / _TOLS_PER_GAP * height, decrease, move)

    def is_precise(self, decrease: float, move: float = 0.0) -> bool:
        """With a Hessian another step is cheap, so coefficients get more digits than the objective needs."""
        return decrease <= self.decrease and move <= self.move


@dataclass(frozen=True)
class Evidence:
    gradient: float
    gap: float
    is_precise: bool
    stalls: int
    may_go_on: bool


def verdict(evidence: Evidence, goal: Goal) -> Ending | None:
    """None means to go on."""
    if goal.gradient:
        allowed = goal.gradient * (_ROUNDING_ALLOWANCE if evidence.stalls >= MOST_STALLS / 2 else 1)
        is_proven = evidence.gap <= goal.gap and evidence.gradient <= allowed
        if is_proven and (evidence.is_precise or evidence.stalls):
            return Ending.CONVERGED
        if evidence.stalls >= MOST_STALLS:
            return Ending.ROUNDING
    return None if evidence.may_go_on else Ending.ITERATIONS


def checked(objective: Objective, settings: Settings, result: OptimiserResult) -> OptimiserResult:
    """The optimum is of no use if the intercept, written for the columns as given, cannot hold it."""
    if result.ending is not Ending.CONVERGED:
        return result
    point, exact = result.point, np.vectorize(Fraction, [object])
    meant = exact(point.x[-1]) - exact(objective.centres) @ exact(point.x[objective.centred])
    error = float(np.abs(exact(point.theta[-1]) - meant).max())
    is_lost = objective.curvature * error**2 / 2 > Goal.of(objective, settings, point).gap
    return replace(result, ending=Ending.ROUNDING if is_lost else result.ending, runaway=None)


def reason(
    objective: Objective, settings: Settings, result: OptimiserResult, names: Sequence[str] | None
) -> str:
    point, tol, penalty = result.point, option("tol", settings.tol or 0), f"set a penalty with {option('C')}"
    gradient, more = f"the gradient is {point.optimality:.2g}", f"raise {option('max-iter')}"
    more += "" if settings.optimizer in ("auto", "newton") else f", or use {option('optimizer', 'auto')}"
    match result.ending:
        case Ending.CONVERGED:
            within = f", within {tol}" if point.optimality <= settings.tol else ""
            gap = max(result.gap, _BEST_PRECISION * point.objective)
            return f"{gradient}{within}, and the objective is within {gap:.2g} of its minimum"
        case Ending.SEPARATED:
            return f"{objective.loss.separation}, so no finite optimum exists; {penalty}"
        case Ending.DIVERGED:
            return str(DivergedError("the objective ended above its start"))
        case Ending.ITERATIONS if not settings.tol:
            return f"{tol} ran all {settings.max_iter} iterations; {gradient}"
        case Ending.ITERATIONS if point.optimality > settings.tol:
            return f"after {settings.max_iter} iterations {gradient}, above {tol}; {more}"
        case Ending.ITERATIONS | Ending.UNCONFIRMED:
            doubt = "the curvature shows that the optimum may still be far away"
            return f"{gradient}, within {tol}, but {doubt}; {more}"
    if result.runaway is not None:
        return f"the coefficients keep growing while the loss no longer falls; {penalty}"
    terms = np.abs(point.x[:-1]).max(axis=1) * np.hypot(objective.rows.moments.mean, objective.scale[:, 0])
    if terms.max(initial=0.0) > _ROUNDED_TERM * objective.unit:
        return (
            f"{gradient}, and rounding in {_listed(terms, names)} hides the optimum; subtract a constant "
            "from a column with a large offset, and keep one of two columns that are nearly equal"
        )
    if settings.tol < point.optimality < _ROUNDED_GRADIENT:
        return f"{gradient}, and rounding keeps it from falling to {tol}"
    return (
        f"{gradient}, but the loss is too flat in some direction to find or confirm the optimum; "
        f"lower {option('C')}, or look for outliers and nearly equal columns"
    )


def separation_warning(
    objective: Objective, result: OptimiserResult, names: Sequence[str] | None
) -> str | None:
    if result.runaway is None:
        return None
    blame = objective.spreads(result.runaway)
    what = f"{objective.loss.separation}{f' by {_listed(blame, names)}' if blame.any() else ''}"
    if result.ending is not Ending.SEPARATED:
        return f"it looks as if {what}, in which case no finite optimum exists"
    return (
        f"{what}: no finite optimum exists, and the size of those coefficients is arbitrary. "
        f"Set a penalty with {option('C')}, or leave out a column that gives the label away"
    )


def _listed(blame: Floats, names: Sequence[str] | None) -> str:
    order = np.argsort(-blame, kind="stable")[: int((blame >= _LEAST_BLAME * blame.max()).sum())]
    words = [repr(str(names[at])) if names is not None else f"feature {at}" for at in order[:_MOST_NAMES]]
    if len(order) > _MOST_NAMES:
        words.append(f"{len(order) - _MOST_NAMES:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
