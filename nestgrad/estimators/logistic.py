"""Logistic regression with one given penalty."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from nestcore.errors import InputError
from nestgrad.estimators.classifier import CodedClassifier
from nestgrad.estimators.parameters import SHARED_DOCUMENTATION


class _Penalty:
    """Reads as "l1" where `l1_ratio` makes it so. `SelectFromModel` knows such a model by that alone."""

    def __get__(self, estimator: Any, owner: Any = None) -> str | None:
        if estimator is None:
            return "auto"
        given, ratio = vars(estimator)["penalty"], estimator.l1_ratio
        is_l1 = isinstance(ratio, Real) and ratio == 1 and given in ("auto", "elasticnet")
        return "l1" if is_l1 else given

    def __set__(self, estimator: Any, value: str | None) -> None:
        vars(estimator)["penalty"] = value


@dataclass(eq=False, repr=False)
class CodedLogisticRegression(CodedClassifier):
    __doc__ = f"""Logistic regression on a cluster whose workers may be slow or dead.

    The objective is that of `sklearn.linear_model.LogisticRegression`, so the same `C`, `l1_ratio` and
    `class_weight` give the same model.

    Parameters
    ----------
    penalty : {{"auto", "l2", "l1", "elasticnet", None}}
        "auto" and "elasticnet" follow `l1_ratio`; the others take its place.
    C : float
        Inverse strength of the penalty; `numpy.inf` for none.
    l1_ratio : float
        From 0 for L2 to 1 for L1.
    class_weight, warm_start, {SHARED_DOCUMENTATION}
    classes_
        As in scikit-learn.
    """

    penalty: _Penalty = _Penalty()
    _: KW_ONLY
    C: float = 1.0
    l1_ratio: float = 0.0
    warm_start: bool = False

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {**super().get_params(deep), "penalty": vars(self)["penalty"]}

    def _model_settings(self) -> dict[str, Any]:
        ratios = {"auto": self.l1_ratio, "elasticnet": self.l1_ratio, "l2": 0.0, "l1": 1.0, None: 0.0}
        if self.penalty not in list(ratios):
            raise InputError(f"penalty must be one of {list(ratios)}, not {self.penalty!r}")
        if self.penalty and self.l1_ratio not in (0.0, ratios[self.penalty]):
            raise InputError(f"penalty={self.penalty!r} contradicts l1_ratio={self.l1_ratio}: leave one out")
        return {"C": float(self.C) if self.penalty else math.inf, "l1_ratio": float(ratios[self.penalty])}
