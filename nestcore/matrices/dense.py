"""Rows in a NumPy array, on which BLAS works."""

from collections.abc import Sequence

import numpy as np

from nestcore.matrices.base import CoarseSpace, DesignMatrix, Floats, Matrix, Positions, Rows

_PANEL = 256
"""A wide Gram matrix is formed so many rows at a time, up to the diagonal, and never mirrored."""


def dense_gram_cost(width: int, outputs: int) -> float:
    size = (width + 1) * outputs
    return 4 * size + size**2 / 35


class DenseMatrix(DesignMatrix):
    __slots__ = ("_array",)

    def __init__(self, array: Floats) -> None:
        self._array = array

    @property
    def features(self) -> Floats:
        return self._array

    @property
    def nbytes(self) -> int:
        return self._array.nbytes

    # BLAS is a fifth faster with the long side last, hence the transposes in these three.
    def times(self, coef: Floats) -> Floats:
        return coef.T @ self._array.T

    def add_product(self, values: Floats, total: Floats) -> None:
        total += (values @ self._array).T

    def add_squares(self, values: Floats, total: Floats) -> None:
        total += (values @ np.square(self._array, dtype=np.float64)).T

    def add_gram(self, weights: Floats, half: Floats, coarse: CoarseSpace | None = None) -> None:
        matrix = self if coarse is None else DenseMatrix(self._array @ coarse.projection())
        matrix._add_half(np.sqrt(weights)[None], half)

    def add_cross_grams(self, factors: Floats, half: Floats) -> None:
        self._add_half(factors, half.reshape(len(half) * len(factors), -1))

    def _add_half(self, factors: Floats, half: Floats) -> None:
        """Of AᵀA, where A has a column for each column of Z times each row of `factors`."""
        rows, width = self._array.shape
        if len(factors) == 1 and self._array.flags.c_contiguous:  # transposing would cost more than it saves
            scaled = np.empty((rows, 1, width + 1)).T
        else:
            scaled = np.empty((width + 1, len(factors), rows))
        scaled[-1] = factors
        np.multiply(self._array.T[:, None, :], factors, out=scaled[:-1])
        flat = scaled.reshape(len(half), rows)
        for start in range(0, len(flat), _PANEL):
            panel = flat[own := slice(start, start + _PANEL)]
            half[own, :start] += panel @ flat[:start].T
            half[own, own] += panel @ panel.T / 2

    def gram_cost(self, outputs: int) -> float:
        return dense_gram_cost(self._array.shape[1], outputs)

    def take(self, rows: Rows) -> "DenseMatrix":
        return DenseMatrix(self._array[rows])

    def followed_by(self, others: Sequence["DenseMatrix"]) -> "DenseMatrix":
        return DenseMatrix(np.concatenate([self._array, *(other._array for other in others)]))

    def columns(self, positions: Positions) -> Floats:
        return self._array[:, positions].astype(np.float64, copy=False)

    def with_columns(self, positions: Positions, values: Floats) -> "DenseMatrix":
        array = self._array.astype(np.float64, order="K")
        array[:, positions] = values
        return DenseMatrix(array)

    def toarray(self) -> Floats:
        return self._array

    def tocsr(self) -> Matrix:
        from scipy.sparse import csr_array

        return csr_array(self._array, dtype=np.float64)
