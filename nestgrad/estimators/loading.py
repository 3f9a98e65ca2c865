"""Makes a fitted estimator of a model.json."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from nestdata.encoding.features import TableEncoding
from nestdata.limits import DEFAULT_HASH_BITS
from nestdata.model import Model, StandardErrors, load_model
from nestgrad.estimators.glm import CodedGLM
from nestgrad.estimators.logistic import CodedLogisticRegression
from nestgrad.mainnode.statistics.inference import Inference
from nestgrad.mainnode.statistics.table import tabulate


def load(path: str | os.PathLike[str]) -> CodedGLM | CodedLogisticRegression:
    """The fitted estimator of a model.json, or of the folder of its run. `path` may be a URL.

    It predicts as `nestgrad predict` does. Parameters that a model does not store, such as the strength of
    a penalty, have their defaults.
    """
    model = load_model(os.fspath(path))
    encoding, inputs, parameters = model.encoding, model.encoding.inputs, _parameters(model)
    estimator: CodedGLM | CodedLogisticRegression
    if model.is_classifier:
        estimator = CodedLogisticRegression(link=model.loss.to_json().get("link"), **parameters)
        estimator.classes_ = np.array(encoding.classes)
    else:
        estimator = CodedGLM(**model.loss.to_json(), exposure=encoding.exposure_column, **parameters)
    estimator._stored, estimator._family = encoding, model.loss
    estimator._has_offset = bool(encoding.offset_column)
    estimator.coef_, estimator.intercept_ = estimator._shaped(model.coef, model.intercept)
    estimator.n_features_in_ = inputs.width
    if isinstance(inputs, TableEncoding):
        names = [column.name for column in inputs.columns]
        estimator._table = inputs if inputs.named else replace(inputs, header=names)
        estimator.n_features_in_ = len(names)
        if inputs.named:
            estimator.feature_names_in_ = np.array(names, object)
    if errors := model.standard_errors:
        estimator.standard_errors_ = StandardErrors(*estimator._shaped(errors.coef, errors.intercept))
        estimator.coef_table_ = _table(model, errors)
    return estimator


def _parameters(model: Model) -> dict[str, Any]:
    inputs = model.encoding.inputs
    texts = [column for column, _ in inputs.text_spans]
    parameters: dict[str, Any] = {
        "fit_intercept": bool(model.intercept.any()),
        "standard_errors": bool(model.standard_errors),
        "formula": inputs.design.formula if inputs.design else None,
        "hash": [column.name for column in texts if column.bits] or None,
        "hash_bits": max((column.bits or 0 for column in texts), default=0) or DEFAULT_HASH_BITS,
        "reference": {c.name: c.levels[c.reference] for c in texts if c.levels and c.reference is not None}
        or None,
    }
    return parameters | ({"C": math.inf} if inputs.has_references else {})


def _table(model: Model, errors: StandardErrors) -> dict[str, Any]:
    """The notes on what the errors mean are not in the model."""
    theta, deviations = (np.vstack([arrays.coef.T, arrays.intercept]) for arrays in (model, errors))
    inference = Inference(
        theta=theta,
        errors=deviations,
        covariance_root=np.empty((*theta.shape, 0)),
        marks=np.full(theta.shape, "", object),
        aliased=[],
        dispersion=None,
        has_intercept=bool(model.intercept.any()),
        is_penalised=not np.isnan(deviations[:, 0]).all(),
        notes=[],
        warnings=[],
    )
    encoding = model.encoding
    return tabulate(inference, encoding.features, encoding.classes, encoding.inputs.declared_order)
