"""What the two logistic estimators share: classes, their weights, and prediction."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.losses.base import Family
from nestgrad.estimators import frames
from nestgrad.estimators.base import WANTS_OFFSET, CodedEstimator
from nestgrad.estimators.rows import TrainingRows, check_weights
from nestgrad.mainnode.settings import Settings
from nestgrad.mainnode.statistics.modelling import Fitted


@dataclass(eq=False, repr=False)
class CodedClassifier(ClassifierMixin, CodedEstimator):  # type: ignore[misc]
    _: KW_ONLY
    class_weight: dict[Any, float] | str | None = None

    __metadata_request__decision_function = WANTS_OFFSET
    __metadata_request__predict_proba = __metadata_request__predict_log_proba = WANTS_OFFSET

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """The score of the second class, or with more than two classes a column for each."""
        scores = self._scores(X, offset)
        _check_offset(offset, len(self.classes_))
        return scores[:, 0] if len(self.coef_) == 1 else scores

    def predict(self, X: Any, offset: Any = None) -> NDArray[Any]:
        best = self.predict_log_proba(X, offset).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        family, scores = self._outputs(X, offset)
        return family.probabilities(scores)

    def predict_log_proba(self, X: Any, offset: Any = None) -> Floats:
        family, scores = self._outputs(X, offset)
        return family.log_probabilities(scores)

    def _outputs(self, X: Any, offset: Any) -> tuple[Family, Floats]:
        scores = self.decision_function(X, offset)
        return self._family.for_classes(len(self.classes_)), scores.reshape(len(scores), -1)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None) -> float:
        """The share of the rows whose class is predicted."""
        X = frames.opened(X)
        y, sample_weight, offset = (
            frames.vector(X, each) for each in (self._given_label(y), sample_weight, offset)
        )
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def _label(self, rows: TrainingRows, settings: Settings) -> None:
        y = rows.labels
        rows.classes = classes = _classes_of(y)
        if len(classes) < 2:
            raise InputError(f"y has only one class, {classes[0]}, and training needs at least two")
        _check_offset(rows.offsets, len(classes))
        rows.labels = np.searchsorted(classes, y).astype(np.int32)
        if self.class_weight is not None:
            _check_every_class_counts(rows)  # "balanced" divides by each class's weight
            by_class = compute_class_weight(
                self.class_weight, classes=classes, y=y, sample_weight=rows.weights
            )
            rows.weights = by_class[rows.labels] * (1.0 if rows.weights is None else rows.weights)
            check_weights(rows.weights, "sample_weight times class_weight")
        _check_every_class_counts(rows)

    def _adopt(self, fitted: Fitted, rows: TrainingRows) -> None:
        super()._adopt(fitted, rows)
        self.classes_ = rows.classes
        self.n_iter_ = np.array([self.n_iter_], np.int32)


def _classes_of(y: NDArray[Any]) -> NDArray[Any]:
    """scikit-learn's check sorts the labels several times, so where it can it gets only the distinct ones."""
    if y.dtype.kind in "biuf" and len(classes := np.unique(y)) <= 20:
        check_classification_targets(classes)
        return classes
    check_classification_targets(y)
    return np.unique(y)


def _check_offset(offset: Any, classes: int) -> None:
    if offset is not None and classes > 2:
        raise InputError(f"an offset is added to the score of the second of two classes, and y has {classes}")


def _check_every_class_counts(rows: TrainingRows) -> None:
    """Otherwise the intercept of that class would have no optimum."""
    if rows.weights is not None and not (totals := np.bincount(rows.labels, rows.weights)).all():
        raise InputError(
            f"the rows of class {rows.classes[totals.argmin()]} have a total weight of zero: "
            "give them weight, or leave them out"
        )
