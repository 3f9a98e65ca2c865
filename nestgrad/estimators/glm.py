"""Generalised linear models, for labels that are quantities."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE
from nestcore.losses.base import Family
from nestcore.losses.families import FAMILIES, make_family
from nestdata.options import Quantity
from nestgrad.estimators import frames
from nestgrad.estimators.base import SHARED_DOCUMENTATION, CodedEstimator, Rows, penalty_name, per_row
from nestgrad.estimators.null_model import null_loss
from nestgrad.mainnode.settings import Settings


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
    C: float = 1.0
    l1_ratio: float = 0.0
    warm_start: bool = False

    _labels_are_numbers: ClassVar[bool] = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = (
            isinstance(self.family, str) and FAMILIES.get(self.family, Family).lowest >= 0
        )
        return tags

    @property
    def penalty(self) -> str:
        return penalty_name(self.l1_ratio)

    def predict(self, X: Any, offset: Any = None) -> Floats:
        """The quantity that is expected for each row."""
        scores = self._scores(X, offset)[:, 0]
        return self._family.means(scores)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D²: the share of the deviance that is explained, of a model with only an intercept and the offset.

        For "gaussian" it is R².
        """
        X = frames.opened(X)
        y, sample_weight, offset = (frames.vector(X, each) for each in (y, sample_weight, offset))
        scores = self._scores(X, offset)[:, 0]
        labels = _checked_labels(column_or_1d(y, warn=True), self._family)
        check_consistent_length(scores, labels, sample_weight)
        weights = per_row(sample_weight, len(labels), "sample_weight")
        left = np.average(self._family.losses(scores, labels), weights=weights)
        null = null_loss(self._family, labels, weights, per_row(offset, len(labels), "offset"))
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

    def _label(self, rows: Rows, settings: Settings) -> None:
        rows.labels = _checked_labels(rows.labels, settings.make_family())

    def _shaped(self, coef: Floats, intercept: Floats) -> tuple[Floats, Any]:
        return coef[0], float(intercept[0])

    @property
    def theta_(self) -> float:
        check_is_fitted(self, "coef_")
        if "theta" not in self._family.parameters:
            raise AttributeError(f"the {self._family.name} family has no theta")
        return float(self._family.to_json()["theta"])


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
