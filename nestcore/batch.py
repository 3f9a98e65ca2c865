"""Encoded rows: what data intake produces and the kernel consumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.matrices import DesignMatrix, Floats, Matrix, design_matrix, sparse_view

__all__ = ["Batch", "Floats", "Matrix", "sparse_view"]


@dataclass(frozen=True, slots=True)
class Batch:
    features: Matrix
    labels: NDArray[Any]
    """As int32, positions in the sorted list of classes; as float64, quantities."""
    weights: Floats | None = None
    """Sample weight times class weight; None when all are 1."""
    offsets: Floats | None = None
    """Added to each row's linear predictor."""
    folds: NDArray[np.int32] | None = None
    """The fold of cross-validation in which each row is held out."""
    clusters: NDArray[np.int32] | None = None
    """The group of correlated rows that each belongs to, counted from 0."""

    @property
    def rows(self) -> int:
        return len(self.labels)

    @property
    def matrix(self) -> DesignMatrix:
        return design_matrix(self.features)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.features, np.ndarray | DesignMatrix)

    def between(self, start: int, stop: int) -> "Batch":
        """Rows start…stop−1, sharing this batch's memory."""
        rows = slice(start, min(stop, self.rows))
        return self._with(self.matrix.take(rows).features, rows)

    def where(self, chosen: NDArray[np.bool_]) -> "Batch":
        return self._with(self.features[chosen], chosen)

    def _with(self, features: Matrix, rows: Any) -> "Batch":
        extras: list[Any] = [self.weights, self.offsets, self.folds, self.clusters]
        return Batch(features, self.labels[rows], *(None if x is None else x[rows] for x in extras))
