"""An estimator's training rows, and the checks of what comes with each row."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE, MAX_ROW_WEIGHT
from nestdata.encoding.exposure import offsets_and_weights
from nestdata.encoding.features import TableEncoding
from nestgrad.mainnode.loading.arrays import load_arrays
from nestgrad.mainnode.loading.dataset import Dataset
from nestgrad.mainnode.serving.server import Server
from nestgrad.mainnode.statistics.tuning import Search


@dataclass
class TrainingRows:
    """Checked training data. The values of `features` are left to the pass that copies them."""

    features: Matrix
    labels: NDArray[Any]
    weights: Floats | None
    offsets: Floats | None
    table: TableEncoding | None
    classes: Any = ()
    folds: NDArray[np.int32] | None = None
    clusters: NDArray[np.int32] | None = None
    exposures: Floats | None = None
    search: Search | None = None
    paths: Any = None
    """Receives the coefficients of each fold and candidate."""

    def loaded(self, server: Server) -> AbstractContextManager[Dataset]:
        offsets, weights = self.offsets, self.weights
        if self.exposures is not None:
            offsets, weights = offsets_and_weights(offsets, weights, self.exposures)
        columns = weights, offsets, self.folds
        return load_arrays(
            self.features, self.labels, len(self.classes), server.data, *columns, clusters=self.clusters
        )


def counted_rows(rows: int, *columns: Any) -> Floats | None:
    """0 for a row whose weight or exposure is 0."""
    given = [
        per_row(each, rows, name) for each, name in zip(columns, ("sample_weight", "exposure"), strict=True)
    ]
    flags = [each != 0 for each in given if each is not None]
    return np.asarray(np.all(flags, axis=0), np.float64) if flags else None


def per_row(values: Any, rows: int, name: str) -> Floats | None:
    if values is None:
        return None
    values = np.full(rows, values) if isinstance(values, Real) else values
    column: Floats = check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)
    if column.shape != (rows,):
        raise InputError(f"{name} has shape {column.shape}, and X has {rows} rows")
    if np.abs(column).max() > MAX_FEATURE_VALUE:
        raise InputError(f"{name} has a value beyond {MAX_FEATURE_VALUE:g} in size")
    return column


def check_weights(weights: Floats, name: str) -> None:
    if not 0 <= weights.min() <= weights.max() <= MAX_ROW_WEIGHT:
        raise InputError(f"{name} must be from 0 to {MAX_ROW_WEIGHT:g}")
    if not weights.any():
        raise InputError(f"{name} is zero for every row")
