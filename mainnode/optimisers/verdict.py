"""How a fit ended, in words: why, and what to try."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nestcore.batch import Floats

from ..settings import Settings
from .objective import Objective
from .state import Ending, Result

_MOST_NAMES = 5
_ROUNDED_GRADIENT = 1e-11


def checked(objective: Objective, settings: Settings, result: Result) -> Result:
    """The optimum is of no use if the intercept, written for the columns as given, cannot hold it."""
    if result.ending is not Ending.CONVERGED:
        return result
    point = result.point
    error = max(
        abs(float(Fraction(stored) - Fraction(meant) + sum(map(_product, objective.centres, coef))))
        for stored, meant, coef in zip(
            point.theta[-1], point.x[-1], point.x[objective.centred].T, strict=True
        )
    )
    if objective.curvature * error**2 / 2 > settings.tol / 10 * objective.height(point):
        return replace(result, ending=Ending.ROUNDING)
    return result


def _product(one: float, other: float) -> Fraction:
    return Fraction(one) * Fraction(other)


def reason(objective: Objective, settings: Settings, result: Result, names: Sequence[str] | None) -> str:
    point, tol = result.point, f"--tol {settings.tol:g}"
    gradient = f"the gradient is {point.optimality:.2g}"
    faster = "" if settings.optimizer in ("auto", "newton") else ", or use --optimizer auto"
    match result.ending:
        case Ending.CONVERGED:
            within = f", within {tol}" if point.optimality <= settings.tol else ""
            gap = max(result.gap or 0.0, 1e-15 * point.objective)  # no sum is more precise
            return f"{gradient}{within}, and the objective is within {gap:.2g} of its minimum"
        case Ending.SEPARATED:
            return f"{_separation(objective)}, so no finite optimum exists; set a penalty with --C"
        case Ending.DIVERGED:
            advice = "lower --learning-rate, or leave it out"
            return f"the optimiser diverged: the loss ended above its start; {advice}"
        case Ending.ITERATIONS if not settings.tol:
            return f"--tol 0 ran all {settings.max_iter} iterations; {gradient}"
        case Ending.ITERATIONS if point.optimality > settings.tol:
            return f"after {settings.max_iter} iterations {gradient}, above {tol}; raise --max-iter{faster}"
        case Ending.ITERATIONS | Ending.UNCONFIRMED:
            return (
                f"{gradient}, within {tol}, but the curvature shows that the optimum may still be far away; "
                f"raise --max-iter{faster}"
            )
    if result.runaway is not None:
        return "the coefficients keep growing while the loss no longer falls; set a penalty with --C"
    terms = np.abs(point.x[:-1]).max(axis=1) * np.hypot(objective.rows.moments.mean, objective.scale[:, 0])
    if terms.max(initial=0.0) > 1e7 * objective.unit:
        return (
            f"{gradient}, and rounding in {_listed(terms, names)} hides the optimum; subtract a constant "
            "from a column with a large offset, and keep one of two columns that are nearly equal"
        )
    if settings.tol < point.optimality < _ROUNDED_GRADIENT:
        return f"{gradient}, and rounding keeps it from falling to {tol}"
    return (
        f"{gradient}, but the loss is too flat in some direction to find or confirm the optimum; lower --C, "
        "or look for outliers and nearly equal columns"
    )


def separation_warning(objective: Objective, result: Result, names: Sequence[str] | None) -> str | None:
    if result.runaway is None or result.ending is Ending.CONVERGED:
        return None
    shares = np.abs(result.runaway[:-1]).max(axis=1) * np.sqrt(objective.rows.moments.variance)
    by = f" by {_listed(shares, names)}" if shares.any() else ""
    if result.ending is not Ending.SEPARATED:
        return f"it looks as if {_separation(objective)}{by}, in which case no finite optimum exists"
    return (
        f"{_separation(objective)}{by}: no finite optimum exists, and the size of those coefficients is "
        "arbitrary. Set a penalty with --C, or leave out a column that gives the label away"
    )


def _separation(objective: Objective) -> str:
    return "the classes are separated" if objective.rows.problem.classes else "rows labelled 0 are separated"


def _listed(shares: Floats, names: Sequence[str] | None) -> str:
    """The columns with the largest shares."""
    order = np.argsort(-shares, kind="stable")[: int((shares >= 0.02 * shares.max()).sum())]
    words = [
        repr(str(names[index])) if names is not None else f"feature {index}" for index in order[:_MOST_NAMES]
    ]
    if len(order) > _MOST_NAMES:
        words.append(f"{len(order) - _MOST_NAMES:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
