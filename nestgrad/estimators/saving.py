"""Writes a fitted estimator as a model.json."""

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.records.files import MODEL_FILE
from nestcore.records.storage import dump_json
from nestdata.encoding.column import Column
from nestdata.encoding.features import Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.labels import Classes
from nestdata.formats.blocks import numbered
from nestdata.formats.output import whole_file
from nestdata.model import Model, StandardErrors
from nestdata.options import Quantity


@dataclass(frozen=True, eq=False)
class Origin:
    """What a model.json says of the training data, and an estimator does not need in order to predict."""

    label: str | None = None
    offset: str | None = None
    exposure: str | None = None
    """These three are the names of columns, where `fit` was given names."""
    means: Floats | None = None
    is_sparse: bool = False
    """These two are of an array."""


def save_estimator(estimator: Any, path: str | os.PathLike[str]) -> None:
    def arrays(coef: Any, intercept: Any) -> tuple[Floats, Floats]:
        return np.atleast_2d(np.asarray(coef, np.float64)), np.atleast_1d(np.asarray(intercept, np.float64))

    errors = getattr(estimator, "standard_errors_", None)
    model = Model(
        estimator._stored or _encoding(estimator),
        *arrays(estimator.coef_, estimator.intercept_),
        standard_errors=errors and StandardErrors(*arrays(errors.coef, errors.intercept)),
        **estimator._family.to_json(),
    )
    name = os.fspath(path)
    is_folder = name.endswith("/") or os.path.isdir(name)
    with whole_file(os.path.join(name, MODEL_FILE) if is_folder else name) as file:
        dump_json(file, model.content())


def _encoding(estimator: Any) -> Encoding:
    origin: Origin = estimator._origin
    labels: Classes | Quantity = Quantity.of(estimator._family)
    if hasattr(estimator, "classes_"):
        values = [value.item() if isinstance(value, np.generic) else value for value in estimator.classes_]
        values = [value if isinstance(value, int | float) else str(value) for value in values]
        labels = Classes(values, list(map(str, values)))
    inputs = estimator._table or _of_array(estimator, origin)
    header = inputs.header if isinstance(inputs, TableEncoding) else []

    def name(given: str | None, usual: str) -> str:
        return given or (name(None, f"{usual}_") if usual in header else usual)

    offset = name(origin.offset, "offset") if estimator._has_offset else None
    exposure = name(origin.exposure, "exposure") if getattr(estimator, "_has_exposure", False) else None
    if isinstance(inputs, TableEncoding):  # columns without names are matched to this header by position
        inputs = replace(inputs, header=list(dict.fromkeys([*header, *filter(None, (offset, exposure))])))
    return Encoding(inputs, labels, name(origin.label, "y"), None, offset, exposure)


def _of_array(estimator: Any, origin: Origin) -> TableEncoding | IndexedEncoding:
    width, names = estimator.n_features_in_, getattr(estimator, "feature_names_in_", None)
    if origin.is_sparse:
        return IndexedEncoding(width, None)
    if origin.means is None:
        problem = (
            "an earlier nestgrad fitted this estimator and kept no means, so the model fills gaps with 0"
        )
        warnings.warn(problem, stacklevel=5)
    header = numbered(width) if names is None else list(names)
    means = [0.0] * width if origin.means is None else origin.means.tolist()
    return TableEncoding(list(map(Column, header, means)), header, names is not None, [])
