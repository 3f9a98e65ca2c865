"""Encoded rows: what data intake produces and the kernel consumes."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = Any
"""A float64 `numpy.ndarray` or `scipy.sparse.csr_array`, rows × features. SciPy ships no types."""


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

    @property
    def rows(self) -> int:
        return len(self.labels)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.features, np.ndarray)

    def between(self, start: int, stop: int) -> "Batch":
        """Rows start…stop−1, sharing this batch's memory."""
        stop = min(stop, self.rows)
        if self.is_sparse:
            offsets = self.features.indptr[start : stop + 1]
            entries = slice(offsets[0], offsets[-1])
            data, indices = self.features.data[entries], self.features.indices[entries]
            features = sparse_view(data, indices, offsets - offsets[0], self.features.shape[1])
        else:
            features = self.features[start:stop]
        return self._with(features, slice(start, stop))

    def where(self, chosen: NDArray[np.bool_]) -> "Batch":
        return self._with(self.features[chosen], chosen)

    def _with(self, features: Matrix, rows: Any) -> "Batch":
        extras: list[Any] = [self.weights, self.offsets, self.folds]
        return Batch(features, self.labels[rows], *(None if x is None else x[rows] for x in extras))


def sparse_view(data: Floats, indices: NDArray[Any], offsets: NDArray[Any], columns: int) -> Matrix:
    """A CSR matrix over these very arrays. SciPy's constructor would copy views of a larger buffer."""
    from scipy.sparse import csr_array  # a worker with dense shards never pays for this import

    matrix = csr_array((len(offsets) - 1, columns))
    matrix.data, matrix.indices, matrix.indptr = data, indices, offsets
    return matrix


def sparse_transpose(matrix: Matrix) -> Matrix:
    """`matrix.T` without the copy, for the same reason."""
    from scipy.sparse import csc_array

    transposed = csc_array(matrix.shape[::-1])
    transposed.data, transposed.indices, transposed.indptr = matrix.data, matrix.indices, matrix.indptr
    return transposed
