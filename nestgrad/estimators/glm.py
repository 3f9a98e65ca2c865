"""Generalised linear models, for labels that are quantities."""

import warnings
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE
from nestcore.losses.base import Family
from nestcore.losses.families import FAMILIES, make_family
from nestcore.notes import python_wording
from nestdata.encoding.exposure import (
    IMPOSSIBLE,
    NEED,
    impossible_rows,
    offsets_and_weights,
    offsets_to_predict,
)
from nestdata.options import Quantity
from nestgrad.estimators import frames
from nestgrad.estimators.base import CodedEstimator, penalty_name
from nestgrad.estimators.null_model import null_loss
from nestgrad.estimators.parameters import SHARED_DOCUMENTATION
from nestgrad.estimators.rows import TrainingRows, per_row
from nestgrad.mainnode.settings import Settings
from nestgrad.mainnode.statistics.modelling import Fitted

_WANTS_EXPOSURE = {"exposure": True}
_EXPOSURE_IS_MISSING = (
    "the model was fitted with an exposure, and is now asked without one; pass exposure=, or exposure=1 for "
    "rates. In GridSearchCV or cross_validate, name a column of the data frame in CodedGLM(exposure=...)"
)


@dataclass(eq=False, repr=False)
class CodedGLM(RegressorMixin, CodedEstimator):  # type: ignore[misc]
    __doc__ = f"""A generalised linear model on a cluster whose workers may be slow or dead.

    It minimises half the summed deviance plus the penalty divided by `C`. So `alpha` of scikit-learn's
    `PoissonRegressor`, `TweedieRegressor` and `ElasticNet` is 1 / (`C` × the total weight of the rows).

    Parameters
    ----------
    family : {{"gaussian", "binomial", "poisson", "negative-binomial", "gamma", "tweedie"}}
        "binomial" is for proportions, with the trials as `sample_weight`.
    theta : float, optional
        For "negative-binomial". By default it is estimated by maximum likelihood. `theta_` holds either.
    exposure : str, optional
        The column of a data frame that multiplies each row's mean. The methods also take its values. A row
        with an exposure of 0 and a label of 0 is left out.
    power : float, optional
        For "tweedie", from 1 to 3; by default 1.5.
    C : float
        Inverse strength of the penalty; `numpy.inf` for none.
    l1_ratio : float
        From 0 for L2 to 1 for L1.
    warm_start, {SHARED_DOCUMENTATION}
    """

    family: str = "gaussian"
    _: KW_ONLY
    power: float | None = None
    theta: float | None = None
    exposure: str | None = None
    C: float = 1.0
    l1_ratio: float = 0.0
    warm_start: bool = False

    _labels_are_numbers: ClassVar[bool] = True
    _has_exposure: bool = field(default=False, init=False)

    __metadata_request__fit = __metadata_request__score = __metadata_request__predict = _WANTS_EXPOSURE

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = (
            isinstance(self.family, str) and FAMILIES.get(self.family, Family).lowest >= 0
        )
        return tags

    @property
    def penalty(self) -> str:
        return penalty_name(self.l1_ratio)

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        cluster_by: Any = None,
        exposure: Any = None,
    ) -> Self:
        """`offset` is added to each row's score, and `exposure` multiplies its mean."""
        exposure = self.exposure if exposure is None else exposure
        return self._fit(X, y, sample_weight, offset, cluster_by, exposure=exposure)

    def predict(self, X: Any, offset: Any = None, exposure: Any = None) -> Floats:
        """The quantity that is expected for each row."""
        scores = self._scores(X := frames.opened(X), offset)[:, 0]
        exposures = self._exposures(X, exposure, len(scores))
        return self._family.means(scores if exposures is None else offsets_to_predict(scores, exposures))

    @python_wording()
    def _exposures(self, X: Any, given: Any, rows: int) -> Floats | None:
        exposures = per_row(frames.vector(X, self.exposure if given is None else given), rows, "exposure")
        if exposures is not None:
            self._family.check_exposure()
            _check_exposures(exposures)
        elif self._has_exposure:
            warnings.warn(_EXPOSURE_IS_MISSING, stacklevel=4)
        return exposures

    def _adopt(self, fitted: Fitted, rows: TrainingRows) -> None:
        super()._adopt(fitted, rows)
        self._has_exposure = rows.exposures is not None

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None, exposure: Any = None
    ) -> float:
        """D²: the share of the deviance that is explained, of a model with only an intercept and the offset.

        For "gaussian" it is R².
        """
        X = frames.opened(X)
        y, sample_weight, offset = (
            frames.vector(X, each) for each in (self._given_label(y), sample_weight, offset)
        )
        scores = self._scores(X, offset)[:, 0]
        labels = _checked_labels(column_or_1d(y, warn=True), self._family)
        check_consistent_length(scores, labels, sample_weight)
        weights = per_row(sample_weight, len(labels), "sample_weight")
        offsets = self._offsets(X, offset, len(labels))
        if (exposures := self._exposures(X, exposure, len(labels))) is not None:
            _check_exposures(exposures, labels, weights)
            scores = offsets_and_weights(scores, None, exposures)[0]
            offsets, weights = offsets_and_weights(offsets, weights, exposures)
        left = np.average(self._family.losses(scores, labels), weights=weights)
        null = null_loss(self._family, labels, weights, offsets)
        # Where there is nothing to explain, this is what scikit-learn's R² says.
        return float(1 - left / null if null else left == 0)

    def _model_settings(self) -> dict[str, Any]:
        if make_family(self.family).has_classes:
            raise InputError(f"for the {self.family} family, use CodedLogisticRegression")
        power, theta = (None if value is None else float(value) for value in (self.power, self.theta))
        return {
            "family": self.family,
            "power": power,
            "theta": theta,
            "C": float(self.C),
            "l1_ratio": float(self.l1_ratio),
        }

    def _label(self, rows: TrainingRows, settings: Settings) -> None:
        rows.labels = _checked_labels(rows.labels, settings.make_family())
        if rows.exposures is not None:
            _check_exposures(rows.exposures, rows.labels, rows.weights)

    def _shaped(self, coef: Floats, intercept: Floats) -> tuple[Floats, Any]:
        return coef[0], float(intercept[0])

    @property
    def theta_(self) -> float:
        check_is_fitted(self, "coef_")
        if "theta" not in self._family.parameters:
            raise AttributeError(f"the {self._family.name} family has no theta")
        return float(self._family.to_json()["theta"])


def _check_exposures(exposures: Floats, labels: Floats | None = None, weights: Floats | None = None) -> None:
    if exposures.min() < 0:
        raise InputError(f"exposure[{exposures.argmin()}] is {exposures.min():g}; {NEED}")
    for row in () if labels is None else impossible_rows(labels, weights, exposures):
        raise InputError(f"in row {row} {IMPOSSIBLE}")


def _checked_labels(y: Any, family: Family) -> Floats:
    try:
        labels = np.asarray(y, np.float64)
    except ValueError as error:
        raise InputError(f"the {family.name} family needs labels that are numbers: {error}") from None
    if not (valid := family.accepts(labels)).all():
        row = valid.argmin()
        raise InputError(
            f"y[{row}] is {labels[row]:g}, and the {family.name} family needs labels "
            f"that are {Quantity.of(family).range}"
        )
    if np.abs(labels).max() > MAX_FEATURE_VALUE:
        raise InputError(f"y has a value beyond {MAX_FEATURE_VALUE:g} in size: rescale it")
    return labels
