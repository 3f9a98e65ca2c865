"""Standard errors, from the information matrix of all rows in double precision.

The classical covariance is φ(I + Λ)⁻¹, where I is the Fisher information at the fitted θ, Λ the curvature of
the L2 penalty, and φ the dispersion: Pearson's statistic over the residual degrees of freedom, or else 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError, RunError
from nestcore.messages import Query
from nestcore.notes import option
from nestcore.queries import information
from nestcore.queries.hessian import HessianSums

from ..optimisers.objective import Ask
from ..settings import Settings
from .factor import Factorisation, factorise
from .sandwich import NUMBERS_PER_ROUND, sandwich

MAX_COEFFICIENTS = 4000
"""The matrix and its products must fit in a message."""
_FEW_CLUSTERS = 50
_LEAST_PART = 1e-6
"""A coefficient with a smaller part in a direction without curvature has it from rounding."""


@dataclass(frozen=True)
class Inference:
    theta: Floats
    """It predicts as the fitted θ does. Without a penalty, what is aliased or a reference is 0 in it."""
    errors: Floats
    """In the shape of θ, and NaN where there is none."""
    covariance_root: Floats
    """θ's axes and one more, along which the products of two entries add up to their covariance."""
    marks: NDArray[Any]
    """In the shape of θ, why there is none: "aliased", "reference", "zero" or "undetermined"."""
    aliased: list[int]
    dispersion: float | None
    has_intercept: bool
    is_penalised: bool
    notes: list[str]
    warnings: list[str]

    @property
    def covariance(self) -> Floats:
        """Of θ's entries in their order. It is 0 for one that has no error."""
        root = self.covariance_root.reshape(self.theta.size, -1)
        return root @ root.T

    @property
    def has_reference_class(self) -> bool:
        return self.theta.shape[1] > 1 and not self.is_penalised


def check_size(coefficients: int) -> None:
    if coefficients > MAX_COEFFICIENTS:
        raise InputError(
            f"{option('standard-errors')} works for up to {MAX_COEFFICIENTS:,} coefficients, and this "
            f"model has {coefficients:,}: use fewer features, or leave it out"
        )


def needed_answers(size: int, settings: Settings, clusters: int) -> dict[str, int]:
    """The abilities that the errors need of workers, each with the length of its longest answer."""
    answers = {"query:information": size**2}
    if settings.covariance == "robust":
        answers["query:sandwich"] = size**2
    if clusters:
        answers["query:clusters"] = min(NUMBERS_PER_ROUND, clusters * (size + 1))
    return answers


def infer(
    ask: Ask,
    theta: Floats,
    settings: Settings,
    level_groups: Sequence[Sequence[int]] = (),
    clusters: int = 0,
    limit: Floats | None = None,
) -> Inference:
    """`level_groups` holds the features of each categorical column, beginning with its reference.

    Where rows are separated, `limit` is so far along their way that they have no curvature left.
    """
    order = _column_order(len(theta) - 1, level_groups, settings.fit_intercept)
    design = _factor(partial(_finite, ask, theta), (len(theta), 1), order, design=True)
    references = {group[0] for group in level_groups} & design.factor.dependent.keys()
    penalised, outputs = math.inf > settings.C, theta.shape[1]

    estimate, marks = theta.copy(), np.full(theta.shape, "", object)
    if outputs > 1:
        estimate[-1] -= estimate[-1].mean()
    if not penalised:
        for column, null_vector in reversed(design.factor.dependent.items()):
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
    entries = np.arange(theta.size).reshape(theta.shape)[order][free[order]]

    try:
        at = theta if limit is None else limit
        spread = _spread(partial(_finite, ask, at), theta.shape, entries, settings, clusters)
    except (_OverflowError, np.linalg.LinAlgError):
        note = "The curvature at this fit overflows or has no inverse, so there are no errors."
        spread = _Spread(np.zeros((theta.size, 0)), None, [note], [], [np.ones(theta.size)])
    marks[_undetermined(spread.null_vectors, design.norms, theta.shape) & (marks == "")] = "undetermined"
    root = spread.root.reshape(*theta.shape, -1)
    if outputs > 1 and penalised:
        root[-1] -= root[-1].mean(axis=0)  # as the intercepts themselves are reported
    root[marks != ""] = 0.0
    errors = np.where(marks == "", np.sqrt(np.square(root).sum(axis=2)), math.nan)
    if not settings.fit_intercept:
        errors[-1] = math.nan
    aliased = [column for column in design.factor.dependent if column not in references]
    notes = [*_meaning(settings), *spread.notes]
    return Inference(
        estimate + 0.0,
        errors,
        root,
        marks,
        aliased,
        spread.dispersion,
        settings.fit_intercept,
        penalised,
        notes,
        spread.warnings,
    )


def _column_order(features: int, level_groups: Sequence[Sequence[int]], intercept: bool) -> NDArray[Any]:
    """As in R: the intercept gives way to nothing, and a reference to the other levels of its column."""
    order = np.arange(features)
    for group in level_groups:
        order[sorted(group)] = np.roll(group, -1)
    return np.append(features, order) if intercept else order


def _undetermined(null_vectors: list[Floats], norms: Floats, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The entries of θ that have a part in some direction without curvature."""
    found = np.zeros(shape, bool)
    for vector in null_vectors:
        sizes = np.abs(vector).reshape(shape) * np.where(norms, norms, 1.0)[:, None]
        found |= sizes > _LEAST_PART * sizes.max()
    return found


class _OverflowError(RunError):
    pass


def _finite(ask: Ask, theta: Floats, query: Query) -> Floats:
    if not np.isfinite(answer := ask(theta, query)).all():
        raise _OverflowError(
            "the columns' squares overflow, so there are no standard errors: rescale the data"
        )
    return answer


@dataclass(frozen=True)
class _Information:
    factor: Factorisation
    norms: Floats
    """The square roots of the matrix's diagonal."""
    rows: int
    """Those that have weight."""
    pearson: float


def _factor(
    ask: Callable[[Query], Floats],
    shape: tuple[int, ...],
    order: NDArray[Any],
    design: bool = False,
    ridge: Floats | None = None,
) -> _Information:
    size = math.prod(shape)
    diagonal = np.zeros(size) if ridge is None else ridge

    def products(directions: Floats) -> tuple[Floats, Floats]:
        answer = ask(information.products_query(directions, design))
        penalty = diagonal[:, None] * directions
        with_columns, with_each_other = np.split(answer.reshape(-1, directions.shape[1]), [size])
        return with_columns + penalty, with_each_other + directions.T @ penalty

    answer = ask(information.matrix_query(shape, design))
    sums = HessianSums.from_answer(answer, shape)
    sums.matrix[np.diag_indices(size)] += diagonal
    norms = np.sqrt(np.maximum(sums.matrix.diagonal(), 0.0))
    factor = factorise(sums.matrix, order, products)
    return _Information(factor, norms, round(sums.squares[-1]), float(answer[size]))


@dataclass(frozen=True)
class _Spread:
    root: Floats
    dispersion: float | None
    notes: list[str]
    warnings: list[str]
    null_vectors: list[Floats]


def _spread(
    ask: Callable[[Query], Floats],
    shape: tuple[int, ...],
    entries: NDArray[Any],
    settings: Settings,
    clusters: int,
) -> _Spread:
    """The covariance of these entries of θ, of the kind that the settings ask for."""
    ridge = np.zeros(shape)
    ridge[:-1] = (1 - settings.l1_ratio) / settings.C
    found = _factor(ask, shape, entries, ridge=(ridge := ridge.ravel()))
    root, rows = found.factor.root, found.rows
    freedom = rows - len(entries) + float(ridge @ np.square(root).sum(axis=1))
    has_dispersion, notes, warnings = settings.make_family().has_dispersion, [], []
    dispersion, factor = None, 1.0
    if freedom <= 1e-6 and (has_dispersion or settings.covariance == "robust"):
        notes.append("There are no more rows than coefficients, so the dispersion cannot be estimated.")
        factor = math.nan
    elif has_dispersion:
        factor = dispersion = found.pearson / freedom
        notes.append(f"The dispersion is {dispersion:.6g}, on {freedom:,.8g} degrees of freedom.")
    if settings.covariance == "robust" and freedom > 1e-6 and root.size:
        robust = sandwich(ask, root, found.norms, ridge, shape[1], clusters)
        root, count = robust.covariance_root, robust.clusters
        factor = count / (count - 1) * (rows - 1) / freedom if count else rows / freedom
        kind = f"allow for {count:,} clusters" if count else "are robust (HC1)"
        notes.append(f"The errors {kind}, with a small-sample factor of {factor:.6g} on their squares.")
        if 0 < count < _FEW_CLUSTERS:
            warnings.append(
                f"there are only {count} clusters; with fewer than {_FEW_CLUSTERS}, clustered errors tend to "
                "be too small, and so do the p-values"
            )
    return _Spread(root * math.sqrt(factor), dispersion, notes, warnings, [*found.factor.dependent.values()])


def _meaning(settings: Settings) -> list[str]:
    notes = []
    if math.inf > settings.C:
        role = "leave out that bias" if settings.covariance == "robust" else "treat it as a prior"
        notes.append(
            f"The penalty shrinks the estimates, and the errors {role}. "
            "For classical tests and intervals, fit without a penalty."
        )
        if settings.l1_ratio:
            notes.append("The errors ignore that the L1 penalty chose the columns, so they are too small.")
    return notes
