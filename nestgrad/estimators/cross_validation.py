"""Logistic regression with a penalty that cross-validation chooses."""

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.families import make_family
from nestcore.matrices import CodedMatrix
from nestgrad.estimators.base import penalty_name
from nestgrad.estimators.classifier import CodedClassifier
from nestgrad.estimators.groups import folds_by
from nestgrad.estimators.parameters import SHARED_DOCUMENTATION
from nestgrad.estimators.rows import TrainingRows
from nestgrad.mainnode.optimisers.solving import Solution
from nestgrad.mainnode.statistics.modelling import Fitted
from nestgrad.mainnode.statistics.tuning import Search

_ON_THE_WORKERS = (None, "neg_log_loss")


@dataclass(eq=False, repr=False)
class CodedLogisticRegressionCV(CodedClassifier):
    __doc__ = f"""Chooses the penalty by cross-validation, and then fits all rows with it.

    The data is loaded once, and the folds are fitted side by side, each starting from its previous fit.

    Parameters
    ----------
    Cs : int or sequence of float
        The values of `C` to try, or how many to spread evenly on a log scale from 1e-4 to 1e4.
    l1_ratios : sequence of float
        Each is tried with every `C`.
    cv : int, splitter or iterable of splits
        As in scikit-learn: a number means stratified folds, and None means 5 of them.
    fold_by : str, optional
        The column of a data frame whose groups each stay in one fold. A splitter in `cv` gets it as `groups`.
    scoring : str or callable
        The workers compute "neg_log_loss". Any other scorer of scikit-learn runs in this process.
    class_weight, {SHARED_DOCUMENTATION}
    classes_, Cs_, l1_ratios_
        As in scikit-learn.
    C_, l1_ratio_ : float
        The penalty with the best mean score.
    scores_ : array of shape (folds, l1_ratios, Cs)
        Higher is better.
    coefs_paths_ : array of shape (folds, l1_ratios, Cs, rows of `coef_`, features + 1)
        The intercept comes last, if there is one.
    """

    _: KW_ONLY
    Cs: int | Sequence[float] = 10
    l1_ratios: Sequence[float] = (0.0,)
    cv: Any = 5
    fold_by: str | None = None
    scoring: str | Callable[..., float] | None = "neg_log_loss"

    __metadata_request__fit = dict.fromkeys(["groups"], False)  # the splitter asks for them

    def get_metadata_routing(self) -> Any:
        to_split = MethodMapping().add(caller="fit", callee="split")
        return (
            MetadataRouter(owner=self).add_self_request(self).add(splitter=self.cv, method_mapping=to_split)
        )

    @property
    def penalty(self) -> str:
        return penalty_name(self.l1_ratio_)

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
        *,
        cluster_by: Any = None,
    ) -> Self:
        """`groups` is for a `cv` such as `GroupKFold`."""
        return self._fit(X, y, sample_weight, offset, cluster_by, self.fold_by if groups is None else groups)

    def _grid(self) -> tuple[Floats, Floats]:
        count = self.Cs if isinstance(self.Cs, Integral) else None
        Cs = _numbers(self.Cs if count is None else np.logspace(-4, 4, max(0, int(count))), "Cs")
        ratios = _numbers(self.l1_ratios, "l1_ratios")
        if not (Cs >= 1e-50).all():
            raise InputError(f"Cs must be above 0, not {self.Cs!r}")
        if not ((ratios >= 0) & (ratios <= 1)).all():
            raise InputError(f"l1_ratios must be from 0 to 1, not {self.l1_ratios!r}")
        return Cs, ratios

    def _model_settings(self) -> dict[str, Any]:
        self._grid()
        return {}

    def _split(self, rows: TrainingRows, groups: Any, seed: int) -> None:
        y = rows.classes[rows.labels]
        cv = self.cv
        if self.fold_by and isinstance(cv, Integral | None):
            cv, groups = folds_by(groups, len(y), 5 if cv is None else int(cv), seed), None
        splits = list(check_cv(cv, y, classifier=True).split(rows.features, y, groups))
        rows.folds, training, held_out = _cells(splits, len(y))
        Cs, ratios = self._grid()
        outputs = 1 if len(rows.classes) == 2 else len(rows.classes)
        width = rows.features.shape[1] + bool(self.fit_intercept)
        paths = rows.paths = np.zeros((len(splits), len(ratios) * len(Cs), outputs, width))
        score = self._scorer(rows, y)

        def judge(fold: int, candidate: int, fit: Solution) -> float | None:
            paths[fold, candidate] = np.column_stack([fit.coef, fit.intercept])[:, :width]
            return None if score is None else -score(splits[fold][1], fit)

        penalties = [(C, ratio) for ratio in ratios.tolist() for C in Cs.tolist()]
        rows.search = Search(penalties, training, held_out, judge, rows.classes.tolist())

    def _scorer(self, rows: TrainingRows, y: Any) -> Callable[[Any, Solution], float] | None:
        if self.scoring in _ON_THE_WORKERS:
            return None
        scorer, trial = _knowing(rows.classes, get_scorer(self.scoring)), copy.copy(self)
        trial._has_offset = False  # it goes into the intercept
        trial.__dict__.pop("feature_names_in_", None)
        trial._family = make_family(link=self.link)
        trial._table, trial.classes_, trial.n_features_in_ = None, rows.classes, rows.features.shape[1]

        def score(chosen: Any, fit: Solution) -> float:
            trial.coef_, trial.intercept_ = fit.coef, fit.intercept
            if rows.offsets is not None:
                trial.intercept_ = fit.intercept + rows.offsets[chosen, None]
            weights = {} if rows.weights is None else {"sample_weight": rows.weights[chosen]}
            features = rows.features[chosen]
            features = features.tocsr() if isinstance(features, CodedMatrix) else features
            return float(scorer(trial, features, y[chosen], **weights))

        return score

    def _adopt(self, fitted: Fitted, rows: TrainingRows) -> None:
        super()._adopt(fitted, rows)
        assert fitted.path
        self.Cs_, self.l1_ratios_ = self._grid()
        self.C_, self.l1_ratio_ = fitted.path.best_penalty
        paths = rows.paths
        shape = len(paths), len(self.l1_ratios_), len(self.Cs_)
        self.scores_ = -fitted.path.scores.T.reshape(shape)
        self.coefs_paths_ = paths.reshape(shape + paths.shape[2:])


def _knowing(classes: Any, scorer: Any) -> Any:
    """A metric that takes the classes is told them, because a fold's rows may lack one."""
    if not hasattr(scorer, "_score_func"):
        return scorer
    parameters = inspect.signature(scorer._score_func).parameters
    known = {"labels": classes} if "labels" in parameters else {}
    if len(classes) == 2 and "pos_label" in parameters and parameters["pos_label"].default not in [*classes]:
        known["pos_label"] = classes[1]
    scorer = copy.copy(scorer)
    scorer._kwargs = known | scorer._kwargs
    return scorer


def _numbers(values: Any, name: str) -> Floats:
    try:
        numbers = np.array(values, np.float64)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.ndim != 1 or not len(numbers):
        raise InputError(f"{name} must give one or more numbers, not {values!r}")
    return numbers


def _cells(splits: list[tuple[Any, Any]], rows: int) -> tuple[NDArray[np.int32], Floats, Floats]:
    """Numbers the rows so that those with one number share every set, and says which numbers each set has.

    For ordinary folds that is a number for each fold. It also serves splits that overlap or leave rows out.
    """
    if not splits:
        raise InputError("cv gives no splits")
    cells, members = np.zeros(rows, np.intp), np.zeros((0, 1), bool)
    for chosen in (side for split in splits for side in split):
        inside = np.zeros(rows, bool)
        inside[chosen] = True
        if np.asarray(chosen).dtype != bool and inside.sum() != len(chosen):
            raise InputError("a split of cv names a row twice; use sample_weight to repeat rows")
        halves = 2 * cells + inside
        used = np.bincount(halves) > 0
        cells, kept = (used.cumsum() - 1)[halves], np.flatnonzero(used)
        members = np.vstack([members[:, kept // 2], kept % 2 == 1])
    return cells.astype(np.int32), members[0::2].astype(float), members[1::2].astype(float)
