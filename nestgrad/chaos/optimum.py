"""Checks a finished model: SciPy goes on from it on the reference's objective, and should get no lower."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from nestcore.batch import Floats
from nestcore.records.files import RunFiles
from nestcore.records.summary import read_summary
from nestdata.model import load_model
from nestgrad.chaos.reference import Reference
from nestgrad.mainnode.settings import Settings

_LEAST_LIMIT = 1e-9
_MOST_STEPS = 200


@dataclass(frozen=True)
class Optimum:
    converged: bool
    """What the run says of itself. Only then does the excess count against it."""
    objective: float
    """The model's, by the reference."""
    excess: float
    """How much lower SciPy got, as a share of the objective or of 1, whichever is larger."""
    limit: float


def check_optimum(files: RunFiles, reference: Reference, settings: Settings) -> Optimum:
    outcome, model = read_summary(files.summary).outcome, load_model(files.model)
    strength = 1 / ((outcome.tuning.best_C if outcome.tuning else settings.C) * reference.total_weight)
    theta = np.vstack([model.coef.T, model.intercept])
    reference = copy.copy(reference)
    reference.textbook = replace(reference.textbook, theta=model.theta)
    l1_ratio = outcome.tuning.best_l1_ratio or 0.0 if outcome.tuning else settings.l1_ratio
    start, lowest = descend(reference, theta, strength, l1_ratio, settings.fit_intercept)
    excess = (start - lowest) / max(1.0, abs(lowest)) if math.isfinite(start) else math.inf
    return Optimum(outcome.converged, start, excess, max(_LEAST_LIMIT, settings.tol))


def descend(
    reference: Reference, theta: Floats, strength: float, l1_ratio: float, fit_intercept: bool
) -> tuple[float, float]:
    """The objective at θ, and the lowest that L-BFGS-B finds from there.

    It moves the coefficients of standardised columns. Each is split into a positive and a negative part,
    which makes the L1 term smooth.
    """
    means, squares = (moments[:-1, None] for moments in reference.mean_squares())
    means = means * fit_intercept
    scales = np.sqrt(np.maximum(squares - means**2, 1e-12 * squares) + strength + 1e-300)
    seen = []

    def objective(flat: Floats) -> tuple[float, Floats]:
        up, down = flat.reshape(2, *theta.shape)
        coef = (up - down)[:-1] / scales
        intercept = ((up - down)[-1] - (means * coef).sum(axis=0)) * fit_intercept
        sums = reference.answer(np.vstack([coef, intercept]))[0].values / reference.total_weight
        slopes, pull = sums[:-1].reshape(theta.shape), np.zeros(theta.shape)
        slopes[-1] *= fit_intercept
        slopes[:-1] = (slopes[:-1] + strength * (1 - l1_ratio) * coef - means * slopes[-1]) / scales
        pull[:-1] = strength * l1_ratio / scales
        penalty = strength * (1 - l1_ratio) / 2 * np.sum(coef**2) + np.sum(pull * (up + down))
        seen.append(float(sums[-1] + penalty))
        return seen[-1], np.append(pull + slopes, pull - slopes)

    moved = np.vstack([theta[:-1] * scales, theta[-1] + (means * theta[:-1]).sum(axis=0)])
    start = np.maximum(np.append(moved, -moved), 0)
    options = {"maxfun": _MOST_STEPS, "ftol": 1e-15, "gtol": 1e-12}
    optimize.minimize(
        objective, start, jac=True, bounds=optimize.Bounds(0), method="L-BFGS-B", options=options
    )
    return seen[0], min(seen)
