"""All that a job does with its rows: choose the penalty, fit, and find the standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.kernel import theta_shape
from nestcore.notes import option
from nestcore.records.summary import Tuning
from nestcore.wording import joined
from nestdata.encoding.features import Encoding, TableEncoding
from nestdata.encoding.references import References
from nestdata.formulas.parsing import without_intercept
from nestdata.model import Model, StandardErrors
from nestdata.options import DataOptions, Quantity

from ..fit.fitting import JobFit, OpenJob, open_job
from ..fit.verified_fit import verifying
from ..loading.dataset import Dataset
from ..observer import Observer
from ..position import Position
from ..serving.server import Server
from ..settings import Settings
from .checks import refuse_what_must_fail
from .free_parameter import Estimate, fit_with_parameter
from .inference import Inference, infer, needed_answers
from .table import tabulate
from .tuning import Path, Search, largest_answer, tune


@dataclass(frozen=True)
class Fitted:
    settings: Settings
    """With the penalty that was chosen, and any parameter that was estimated."""
    fit: JobFit
    position: Position
    """After the last round of any kind."""
    path: Path | None
    inference: Inference | None
    estimate: Estimate | None
    verification_warnings: Sequence[str]
    references: References

    @property
    def is_penalised(self) -> bool:
        return math.isfinite(self.settings.C)

    @property
    def converged(self) -> bool:
        return self.fit.converged and not (self.estimate and self.estimate.problem)

    @property
    def reason(self) -> str:
        return (self.fit.converged and self.estimate and self.estimate.problem) or self.fit.reason

    @property
    def coefficients(self) -> tuple[Floats, Floats]:
        """`coef` and `intercept`."""
        if self.inference:
            return _split(self.inference.theta)
        references = References() if self.is_penalised else self.references
        coef, intercept = _split(references.relative(self.fit.theta, self.settings.fit_intercept))
        # A common shift changes no probability, and scikit-learn's intercepts sum to zero.
        return coef, intercept - (intercept.mean() if len(intercept) > 1 else 0.0)

    @property
    def standard_errors(self) -> StandardErrors | None:
        return StandardErrors(*_split(self.inference.errors)) if self.inference else None

    @property
    def warnings(self) -> list[str]:
        warnings, path = [*self.fit.warnings, *(self.inference.warnings if self.inference else ())], self.path
        warnings += self.verification_warnings
        family = self.settings.make_family()
        if not self.fit.converged and family.may_predict_impossible_means:
            warnings.append(
                f"with the {family.link.name} link the best fit may put a mean at the edge of the possible, "
                f"where no optimum can be confirmed; the {family.links[0].name} link has no such edge"
            )
        if path and not path.converged.all():
            Cs = sorted({path.penalties[index][0] for index in np.flatnonzero(~path.converged.all(axis=1))})
            warnings.append(
                f"some folds did not converge at C = {joined([f'{C:g}' for C in Cs[:8]], len(Cs))}, so "
                f"those scores may be off: raise {option('max-iter')}, or leave out the weakest penalties"
            )
        return warnings

    def table(self, table: TableEncoding) -> TableEncoding:
        """The encoding of training, as it is to read new rows."""
        return table if self.is_penalised else self.references.noted_in(table)

    def model(self, encoding: Encoding) -> Model:
        family = self.settings.make_family().to_json()
        if isinstance(encoding.inputs, TableEncoding):
            encoding = replace(encoding, inputs=self.table(encoding.inputs))
        return Model(encoding, *self.coefficients, standard_errors=self.standard_errors, **family)

    def outcome(self, encoding: Encoding) -> dict[str, Any]:
        """The fields of the summary's `Outcome` that do not concern loading, validation or wall time."""
        fit, position, has_classes = self.fit, self.position, bool(encoding.classes)
        return {
            "converged": self.converged,
            "reason": self.reason,
            "warnings": self.warnings,
            "iterations": fit.state.iteration,
            "rounds": position.rounds,
            "verified": position.verified,
            "wrong_workers": list(position.wrong_workers),
            "retries": position.retries,
            "mean_round_s": position.round_time_s / max(1, position.rounds),
            "log_loss": fit.log_loss if has_classes else math.nan,
            "deviance": None if has_classes else 2 * fit.log_loss,
            "objective": fit.objective,
            "nonzero_coefficients": int(np.count_nonzero(self.coefficients[0])),
            "tuning": self.path and _record(self.path, "log_loss" if has_classes else "deviance"),
            "estimated": self.estimate
            and {key: getattr(self.estimate, key) for key in ("name", "value", "error")},
            "standard_errors": self.inference and _errors_record(self.inference, encoding),
        }


def _errors_record(inference: Inference, encoding: Encoding) -> dict[str, Any]:
    record = tabulate(inference, encoding.features, encoding.classes, encoding.inputs.declared_order)
    if design := encoding.inputs.design:  # the report needs these for the band around a spline
        roots = [(span[0], inference.covariance_root[span].swapaxes(0, 1)) for span in design.curve_spans]
        record["curve_covariances"] = {str(first): (root @ root.mT).tolist() for first, root in roots}
    return record


def _split(theta: Floats) -> tuple[Floats, Floats]:
    return theta[:-1].T.copy(), theta[-1].copy()


def _record(path: Path, metric: str) -> Tuning:
    Cs, scores = [C for C, _ in path.penalties], path.scores
    converged = [bool(folds.all()) for folds in path.converged]
    means = scores.mean(axis=1).tolist()
    ratios, (best_C, best_ratio) = [ratio for _, ratio in path.penalties], path.best_penalty
    return Tuning(Cs, scores.shape[1], metric, means, scores.tolist(), converged, best_C, ratios, best_ratio)


def for_family(options: DataOptions, settings: Settings) -> DataOptions:
    """The options with which the labels are read as this family needs them."""
    family = settings.make_family()
    if options.exposure:
        family.check_exposure()
    if options.fold_by and not settings.folds:
        raise InputError(
            f"{option('fold-by')} is for cross-validation, so give {option('folds')} or several values of "
            f"{option('C')}"
        )
    if options.formula:
        formula = options.formula if settings.fit_intercept else without_intercept(options.formula)
        options = replace(
            options, formula=formula, is_penalised=bool(settings.folds) or math.isfinite(settings.C)
        )
    return options if family.has_classes else replace(options, quantity=Quantity.of(family))


def fit_model(
    server: Server,
    dataset: Dataset,
    settings: Settings,
    observers: list[Observer],
    start: Position | Floats | None = None,
    encoding: Encoding | None = None,
    search: Search | None = None,
) -> Fitted:
    """Goes on from a position, or starts from a θ. `search` takes the place of the settings' own folds."""
    search = search or (Search.of(settings, encoding.classes if encoding else ()) if settings.folds else None)
    shape = theta_shape(dataset.features, dataset.classes)
    size = math.prod(shape)
    refuse_what_must_fail(dataset, settings, encoding)
    dataset.moments.level_groups = encoding.level_groups if encoding else []
    references = References.of(encoding, dataset.moments.mean)
    answers = {"query:folds": largest_answer(shape, len(search.training))} if search else {}
    if settings.standard_errors:
        answers |= needed_answers(size, settings, dataset.clusters)
    position = start if isinstance(start, Position) else None
    with open_job(
        server, dataset, settings, observers, position, answers, max(answers.values(), default=0)
    ) as job:
        if search:
            _prepare_tuning(job, settings, search)
        path, begin = tune(job, settings, search) if search else (None, None)
        if path:
            C, l1_ratio = path.best_penalty
            settings = replace(settings, C=C, l1_ratio=l1_ratio)
        given = start.state if isinstance(start, Position) else start
        # Only a warning of separation names columns, and a million names would take much memory.
        names = encoding.features if encoding and math.isinf(settings.C) else None
        fit = job.fit(settings, given if begin is None else begin, names)
        family, estimate = settings.make_family(), None
        if family.free_parameter:
            refit = partial(job.fit, settings, names=names)
            fit, estimate = fit_with_parameter(job, family, fit, refit, settings.tol)
            settings = replace(settings, **{estimate.name: estimate.value})  # type: ignore[arg-type]
        inference = (
            _infer(job, fit, settings, references.groups, bool(path)) if settings.standard_errors else None
        )
        return Fitted(
            settings, fit, job.position, path, inference, estimate, job.verification_warnings, references
        )


def _prepare_tuning(job: OpenJob, settings: Settings, search: Search) -> None:
    """Deviances compare only under one value of a free parameter. It comes from the middle candidate."""
    family = settings.make_family()
    if family.free_parameter and not job.position.arrays:
        C, l1_ratio = sorted(search.penalties)[len(search.penalties) // 2]
        settings = replace(settings, C=C, l1_ratio=l1_ratio)
        fit_with_parameter(job, family, job.fit(settings), partial(job.fit, settings), settings.tol)


def _infer(
    job: OpenJob, fit: JobFit, settings: Settings, level_groups: Sequence[Sequence[int]], tuned: bool
) -> Inference:
    inference = infer(
        verifying(lambda theta, query: job.ask(theta, query, fit.objective)),
        fit.theta,
        settings,
        level_groups,
        job.dataset.clusters,
        fit.limit,
    )
    job.keep(job.position.stage, job.position.arrays)  # so that the checkpoint counts these rounds too
    moments = job.dataset.moments
    if settings.covariance == "classical" and (moments.heaviest_weight != 1 or moments.total_weight % 1):
        inference.notes.append(
            "A row of weight w counts as the mean of w observations, not as a survey sample."
        )
    if tuned:
        inference.notes.append("The errors ignore that these same rows chose the penalty.")
    if fit.limit is not None:
        inference.notes.append(
            "Separated rows have no part in the errors, and undetermined estimates are arbitrary."
        )
    elif not fit.converged:
        inference.notes.append("The fit has NOT converged, so these figures may be far off.")
    return inference
