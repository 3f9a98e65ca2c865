"""Standard errors, from the information matrix of all rows in double precision.

The covariance is φ(I + Λ)⁻¹, where I is the Fisher information at the fitted θ, Λ the curvature of the L2
penalty, and φ the dispersion: Pearson's statistic over the residual degrees of freedom, or else 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError, RunError
from nestcore.messages import Query
from nestcore.queries import information
from nestcore.queries.hessian import HessianSums

from ..optimisers.objective import Ask
from ..settings import Settings
from .factor import Factor, factorise

MAX_COEFFICIENTS = 4000
"""The matrix and its products must fit in a message."""


@dataclass(frozen=True)
class Inference:
    theta: Floats
    """It predicts as the fitted θ does. Without a penalty, what is aliased or a reference is 0 in it."""
    errors: Floats
    """In the shape of θ, and NaN where there is none."""
    marks: NDArray[Any]
    """In the shape of θ, why there is none: "aliased", "reference", "zero" or "undetermined"."""
    aliased: list[int]
    dispersion: float | None
    has_intercept: bool
    is_penalised: bool
    notes: list[str]

    @property
    def has_reference_class(self) -> bool:
        return self.theta.shape[1] > 1 and not self.is_penalised


def check_size(coefficients: int) -> None:
    if coefficients > MAX_COEFFICIENTS:
        raise InputError(
            f"--standard-errors works for up to {MAX_COEFFICIENTS:,} coefficients, and this model has "
            f"{coefficients:,}: use fewer features, or leave it out"
        )


def infer(ask: Ask, theta: Floats, settings: Settings, level_groups: Sequence[range] = ()) -> Inference:
    """`level_groups` holds the features of each categorical column. Its first level is its reference."""
    order = _column_order(len(theta) - 1, level_groups, settings.fit_intercept)
    dependent = _factor(ask, theta, order, design=True)[0].dependent
    references = {group[0] for group in level_groups} & dependent.keys()
    penalised, outputs = math.inf > settings.C, theta.shape[1]

    estimate, marks = theta.copy(), np.full(theta.shape, "", object)
    if outputs > 1:
        estimate[-1] -= estimate[-1].mean()
    if not penalised:
        for column, null_vector in reversed(dependent.items()):
            estimate -= np.outer(null_vector, estimate[column])
            marks[column] = "reference" if column in references else "aliased"
        if outputs > 1:
            estimate -= estimate[:, [0]]
            marks[:, 0] = "reference"
    elif settings.l1_ratio:
        marks[:-1][theta[:-1] == 0] = "zero"
    free = marks == ""
    if outputs > 1:
        free[-1, 0] = False  # a shift of all intercepts changes nothing

    ridge = np.zeros(theta.shape)
    ridge[:-1] = (1 - settings.l1_ratio) / settings.C
    entries = np.arange(theta.size).reshape(theta.shape)[order][free[order]]
    factor, rows, pearson = _factor(ask, theta, entries, ridge=ridge.ravel())
    root = factor.root.reshape(*theta.shape, -1)
    if outputs > 1 and penalised:
        root[-1] -= root[-1].mean(axis=0)  # as the intercepts themselves are reported
    variances = np.square(root).sum(axis=2)
    marks.flat[list(factor.dependent)] = "undetermined"

    notes, dispersion = _meaning(settings), None
    if settings.make_family().has_dispersion:
        freedom = rows - root.shape[2] + float(np.vdot(ridge, variances))
        if freedom > 1e-6:
            dispersion = pearson / freedom
            notes.append(f"The dispersion is {dispersion:.6g}, on {freedom:,.8g} degrees of freedom.")
        else:
            notes.append("There are no more rows than coefficients, so the dispersion cannot be estimated.")
        variances *= math.nan if dispersion is None else dispersion
    errors = np.where(marks == "", np.sqrt(variances), math.nan)
    if not settings.fit_intercept:
        errors[-1] = math.nan
    aliased = [column for column in dependent if column not in references]
    return Inference(
        estimate + 0.0, errors, marks, aliased, dispersion, settings.fit_intercept, penalised, notes
    )


def _column_order(features: int, level_groups: Sequence[range], intercept: bool) -> NDArray[Any]:
    """As in R: the intercept gives way to nothing, and a first level to the other levels of its column."""
    order = np.arange(features)
    for group in level_groups:
        order[group] = np.roll(group, -1)
    return np.append(features, order) if intercept else order


def _factor(
    ask: Ask, theta: Floats, order: NDArray[Any], design: bool = False, ridge: Floats | None = None
) -> tuple[Factor, int, float]:
    """Also gives the number of rows that have weight, and Pearson's statistic."""
    shape = (len(theta), 1) if design else theta.shape
    size = math.prod(shape)
    diagonal = np.zeros(size) if ridge is None else ridge

    def finite_answer(query: Query) -> Floats:
        if not np.isfinite(answer := ask(theta, query)).all():
            raise RunError(
                "the information matrix overflows, so there are no standard errors: rescale the data"
            )
        return answer

    def products(directions: Floats) -> tuple[Floats, Floats]:
        answer = finite_answer(information.products_query(directions, design))
        penalty = diagonal[:, None] * directions
        with_columns, with_each_other = np.split(answer.reshape(-1, directions.shape[1]), [size])
        return with_columns + penalty, with_each_other + directions.T @ penalty

    answer = finite_answer(information.matrix_query(shape, design))
    sums = HessianSums.from_answer(answer, shape)
    sums.matrix[np.diag_indices(size)] += diagonal
    return factorise(sums.matrix, order, products), round(sums.squares[-1]), float(answer[size])


def _meaning(settings: Settings) -> list[str]:
    notes = []
    if math.inf > settings.C:
        notes.append(
            "The penalty shrinks the estimates, and the errors treat it as a prior. "
            "For classical tests and intervals, fit without a penalty."
        )
        if settings.l1_ratio:
            notes.append("The errors ignore that the L1 penalty chose the columns, so they are too small.")
    return notes
