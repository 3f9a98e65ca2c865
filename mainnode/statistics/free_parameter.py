"""Estimates a family's free parameter by maximum likelihood, as R's `glm.nb` does the negative binomial's.

The coefficients are fitted for the parameter, then the parameter for those coefficients, and so on in turn.
Neither says much about the other, so a few turns settle both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from nestcore.batch import Floats
from nestcore.losses.base import Family, FreeParameter
from nestcore.notes import option
from nestcore.queries.parameter import QUERY

from ..fit.fitting import JobFit, OpenJob

_MOST_TURNS = 25
_MOST_FAILED_FITS = 4
"""Separated rows end every fit without convergence, and yet the parameter has a best value."""
_MOST_STEPS = 60
_LONG_STEP = 0.5
"""Two such steps in a row show that the likelihood is levelling off, where Newton's steps stay short."""


@dataclass(frozen=True)
class Estimate:
    name: str
    value: float
    error: float | None
    """Its standard error with the coefficients held fixed, as R gives it."""
    problem: str | None
    """Why it is not the maximum of the likelihood."""


def fit_with_parameter(
    job: OpenJob, family: Family, first: JobFit, refit: Callable[[Floats], JobFit], tol: float
) -> tuple[JobFit, Estimate]:
    """`first` is a fit for the job's current value. The fit that is returned is for the estimate."""
    free = family.free_parameter
    assert free
    precision, fit, failures = max(10 * tol, 1e-10), first, 0
    value = job.position.parameters.get(free.name, getattr(family, free.name))
    problem: str | None = (
        f"{free.name} still changes from one fit to the next; give it with {option(free.name)}"
    )
    for turn in range(_MOST_TURNS):
        best, curvature = _most_likely(job, free, fit, value, precision)
        failures += not fit.converged
        # The first fit may come from a checkpoint that is a moment older than its parameter.
        if turn and abs(math.log(best / value)) <= precision:
            problem = None
        if not problem or failures > _MOST_FAILED_FITS:
            break
        job.set_parameters({free.name: (value := best)})
        fit = refit(fit.theta)
    if value in (free.lowest, free.highest):
        cause = f": {free.beyond_highest}" if value == free.highest else ""
        problem = f"the likelihood still rises where {free.name} reaches its limit of {value:g}{cause}"
    error = value / math.sqrt(curvature) if curvature > 0 and not problem else None
    return fit, Estimate(free.name, value, error, problem)


def _most_likely(
    job: OpenJob, free: FreeParameter, fit: JobFit, value: float, precision: float
) -> tuple[float, float]:
    """Newton's method in the logarithm, inside a bracket. Also gives the second derivative there."""
    low, high, step, curvature = 0.0, math.inf, 0.0, math.nan
    for _ in range(_MOST_STEPS):
        slope, curvature = job.ask(fit.theta, QUERY, fit.objective, {free.name: value}).tolist()
        if not math.isfinite(slope + curvature):
            break
        low, high = (value, high) if slope < 0 else (low, value)
        newton = -slope / max(curvature, abs(slope) / 2) if slope else 0.0
        is_levelling = min(abs(newton), abs(step)) >= _LONG_STEP and newton * step > 0
        step = 2 * step if is_levelling else newton
        trial = min(max(value * math.exp(step), free.lowest), free.highest)
        if not low <= trial <= high:
            trial, step = math.sqrt(low * high), 0.0
        value, change = trial, abs(math.log(trial / value))
        if change <= (math.sqrt(precision) / 10 if step else precision):  # Newton's next step is the square
            break
    return value, curvature
