"""Chooses a penalty by cross-validation, on data that is loaded once.

The folds walk the penalties from strong to weak, side by side, and each fit starts from the one before it.
One round carries the gradients of all folds, and the loss of each on its held-out rows comes with them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses import make_loss
from nestcore.losses.kernel import theta_shape
from nestcore.messages import Query
from nestcore.notes import option
from nestcore.queries.folds import FoldSums, folds_query, read_answer
from nestcore.queries.hessian import hessian_query

from ..fit.fitting import OpenJob
from ..fit.verified_fit import solve_verified
from ..optimisers.objective import Ask
from ..optimisers.solving import Solution
from ..position import Position
from ..settings import Settings
from .lockstep import Lockstep, Request

_MOST_SIDE_BY_SIDE = 10
_MOST_COEFFICIENTS_SIDE_BY_SIDE = 2**19
"""Each fold's optimiser keeps some dozens of vectors."""
_MOST_IN_HESSIANS = 2**22
_DECODING_ERROR = 1e-10
"""A class with less than this share of the weight cannot be told from none."""
_GRADIENTS, _HESSIANS = ("gradient", "centred"), ("hessian", "sampled_hessian")


@dataclass(frozen=True)
class Search:
    penalties: list[tuple[float, float]]
    """The candidates, each a C and an `l1_ratio`."""
    training: Floats
    """A row for each fold and a column for each value of `Batch.folds`: 1 where it trains on such rows."""
    held_out: Floats
    judge: Callable[[int, int, Solution], float | None] | None = None
    """Is shown each fold's fit of each candidate, and may give a score in place of the held-out loss."""
    classes: Sequence[object] = ()
    """Their names, for messages."""

    @classmethod
    def of(cls, settings: Settings, classes: Sequence[object] = ()) -> "Search":
        held_out, ratios = np.eye(settings.folds), settings.l1_ratios or [settings.l1_ratio]
        penalties = [(C, ratio) for ratio in ratios for C in settings.Cs or [settings.C]]
        return cls(penalties, 1 - held_out, held_out, classes=classes)


@dataclass(frozen=True)
class Path:
    penalties: list[tuple[float, float]]
    scores: Floats
    """Candidates × folds, lower being better. NaN stands for a fit that is still to come."""
    converged: NDArray[np.bool_]

    @property
    def best(self) -> int:
        """Of equal scores the stronger penalty wins. Candidates that are not finished do not count."""
        means = self.scores.mean(axis=1)
        return int(np.lexsort(([C for C, _ in self.penalties], means))[0])

    @property
    def best_penalty(self) -> tuple[float, float]:
        return self.penalties[self.best]


def _side_by_side(coefficients: int) -> int:
    return max(1, min(_MOST_SIDE_BY_SIDE, _MOST_COEFFICIENTS_SIDE_BY_SIDE // coefficients))


def _hessians_fit(coefficients: int) -> bool:
    """Whether one answer can hold a Hessian for each fold."""
    return _MOST_SIDE_BY_SIDE * coefficients**2 <= _MOST_IN_HESSIANS


def largest_answer(shape: tuple[int, int], folds: int) -> int:
    size = math.prod(shape)
    each = hessian_query(shape).size if _hessians_fit(size) else size + 1
    return min(folds, _side_by_side(size)) * (each + 3)


def tune(job: OpenJob, settings: Settings, search: Search) -> tuple[Path, Floats | None]:
    """Goes on from the job's position. Also returns a start for the final fit, unless that has begun."""
    count, goal = len(search.training), {"max_iter": settings.max_iter, "tol": settings.tol}
    kept = dict(job.position.arrays) if _still_holds(job.position, goal) else {}
    shape = len(search.penalties), count
    scores, converged = kept.get("scores", np.full(shape, math.nan)), kept.get("converged", np.zeros(shape))
    path = Path(search.penalties, scores.copy(), converged.astype(bool))
    if not np.isnan(scores).any() and job.position.state.has_begun:
        return path, None

    start = kept.get("best")
    abreast = _side_by_side(math.prod(theta_shape(job.problem.features, job.problem.classes)))
    order = sorted(range(len(search.penalties)), key=lambda index: search.penalties[index][::-1])
    for first in range(0, count, abreast):
        chosen = list(range(first, min(count, first + abreast)))
        if not (remaining := [index for index in order if np.isnan(path.scores[index, first])]):
            continue
        folds = _Folds(job, search, chosen, settings.verifies)
        fits: list[Any] = list(kept["thetas"]) if len(remaining) < len(order) else [None] * len(chosen)
        for index in remaining:
            C, l1_ratio = search.penalties[index]
            fits = folds.fit(replace(settings, C=C, l1_ratio=l1_ratio, standard_errors=False), fits)
            for fold, fit, loss in zip(chosen, fits, folds.held_out_losses(fits), strict=True):
                score = search.judge(fold, index, fit) if search.judge else None
                if score is None and settings.fit_intercept and folds.unscorable:
                    raise InputError(folds.unscorable)
                score = loss if score is None else score
                path.scores[index, fold] = math.inf if math.isnan(score) else score
                path.converged[index, fold] = fit.converged
            kept["thetas"] = np.array([fit.theta for fit in fits])
            if path.best == index:
                start = kept["best"] = kept["thetas"].mean(axis=0)  # far nearer than any one fold
            job.keep(goal, kept | {"scores": path.scores.copy(), "converged": path.converged.astype(float)})
    return path, start


def _still_holds(position: Position, goal: dict[str, Any]) -> bool:
    """Scores are found anew for another `tol`, or for another `max_iter` if some fit had not converged."""
    if position.stage.get("tol") != goal["tol"]:
        return False
    done = ~np.isnan(position.arrays["scores"])
    return position.stage == goal or bool(position.arrays["converged"][done].all())


class _Folds:
    """Some folds, as the optimisers and the scores see them."""

    def __init__(self, job: OpenJob, search: Search, chosen: list[int], verifies: bool) -> None:
        self._verifies = verifies
        self._job, self._lockstep = job, Lockstep(len(chosen), self._serve)
        self._training, self._held_out = search.training[chosen], search.held_out[chosen]
        self._plain: dict[int, tuple[Floats, FoldSums]] = {}
        """Each fold's latest sums over the columns as they are, and the θ that they belong to."""
        self._objectives = np.full(len(chosen), math.nan)
        zero = np.zeros(theta_shape(job.problem.features, job.problem.classes))
        sums = self._sums(dict.fromkeys(range(len(chosen)), zero), {}).values()
        for fold, total in zip(chosen, sums, strict=True):
            if not (total.training_weight > 0 and total.held_out_weight > 0):
                side = "to train on" if total.held_out_weight > 0 else "to score"
                raise InputError(
                    f"fold {fold + 1} has no rows {side}, or none with weight: lower {option('folds')}"
                )
        self._weights = [total.training_weight for total in sums]
        self.unscorable = ""
        """Why the held-out loss means nothing, if so."""
        for fold, total in zip(chosen, sums, strict=True):
            if (missing := _missing_class(job, total)) is not None:
                name = repr(str(search.classes[missing])) if search.classes else f"number {missing + 1}"
                self.unscorable = (
                    f"fold {fold + 1} has no row of the class {name} to train on, so the loss on those "
                    "few rows would choose the penalty: leave that class out, merge it with another, or "
                    f"give one value of {option('C')}"
                )

    def fit(self, settings: Settings, starts: list[Solution | Floats | None]) -> list[Solution]:
        def optimise(fold: int, ask: Ask) -> Solution:
            return solve_verified(
                ask,
                self._job.problem,
                self._job.dataset.moments,
                settings,
                starts[fold],
                seen=lambda point: self._objectives.put(fold, point.objective),
                total_weight=self._weights[fold],
                options={"without_fold": np.flatnonzero(self._training[fold] == 0).tolist()},
            )

        return self._lockstep.run(optimise)

    def held_out_losses(self, fits: list[Solution]) -> list[float]:
        """The mean log loss, or the mean deviance. Mostly it came with a fit's last gradient."""
        thetas = {fold: fit.theta for fold, fit in enumerate(fits)}
        if stale := {k: theta for k, theta in thetas.items() if not np.array_equal(theta, self._plain[k][0])}:
            self._sums(stale, {})
        factor = 1 if self._job.problem.classes else 2
        return [factor * sums.held_out_loss / sums.held_out_weight for _, sums in self._plain.values()]

    def _serve(self, requests: Mapping[int, Request]) -> dict[int, Floats]:
        """Gradients and verifying rounds wait for the others, so that as many as possible share a round."""
        unverified = {fold: request for fold, request in requests.items() if not request[1].verified}
        requests, samples = unverified or requests, {}
        for fold, (theta, query) in requests.items():
            if query.kind in _HESSIANS and _hessians_fit(theta.size):
                samples[fold] = query.options.get("sample", 1.0)
            elif query.kind in _GRADIENTS:
                samples[fold] = 0.0
            else:
                return {fold: self._ask(theta, query)}
        first = max(samples, key=samples.__getitem__)
        basis, sample = requests[first][1].arrays, samples[first]
        thetas = {
            fold: theta
            for fold, (theta, query) in requests.items()
            if samples[fold] == sample and _same(query.arrays, basis)
        }
        return {fold: sums.answer for fold, sums in self._sums(thetas, basis, sample, not unverified).items()}

    def _sums(
        self,
        thetas: Mapping[int, Floats],
        basis: Mapping[str, Floats],
        sample: float = 0.0,
        verified: bool = True,
    ) -> dict[int, FoldSums]:
        folds, stacked = list(thetas), np.array(list(thetas.values()))
        query = folds_query(stacked, self._training[folds], self._held_out[folds], basis, sample)
        sums = read_answer(self._ask(stacked[0], replace(query, verified=verified)), len(folds))
        if not basis and (verified or not self._verifies):
            self._plain.update(zip(folds, zip(stacked, sums, strict=True), strict=True))
        return dict(zip(folds, sums, strict=True))

    def _ask(self, theta: Floats, query: Query) -> Floats:
        known = self._objectives[np.isfinite(self._objectives)]
        return self._job.ask(theta, query, float(known.mean()) if len(known) else math.nan)


def _missing_class(job: OpenJob, at_zero: FoldSums) -> int | None:
    """At θ = 0 all rows of a class have the same slopes, so the intercepts' gradient tells its weight."""
    loss, moments = make_loss(job.problem), job.dataset.moments
    if not loss.has_classes or moments.offset_mean or moments.offset_variance:
        return None
    labels = np.arange(job.problem.classes, dtype=np.int32)
    with np.errstate(all="ignore"):
        slopes = loss.slopes(np.zeros((loss.outputs, len(labels))).squeeze(), loss.targets(labels))
    if not np.isfinite(slopes).all():
        return None
    sums = np.append(at_zero.answer[-1 - loss.outputs : -1], at_zero.training_weight)
    weights = np.linalg.lstsq(np.vstack([slopes, np.ones(len(labels))]), sums)[0][
        : len(moments.class_weights)
    ]
    present = moments.class_weights > _DECODING_ERROR * moments.total_weight
    missing = np.flatnonzero(present & (weights < _DECODING_ERROR / 10 * moments.total_weight))
    return int(missing[0]) if len(missing) else None


def _same(one: Mapping[str, Floats], other: Mapping[str, Floats]) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[name], other[name]) for name in one)
