"""Rows in SciPy's compressed form, as LIBSVM files and sparse matrices give them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.matrices.base import CoarseSpace, DesignMatrix, Floats, Matrix, Positions, Rows


def sparse_view(data: Floats, indices: NDArray[Any], offsets: NDArray[Any], columns: int) -> Matrix:
    """A CSR matrix over these very arrays. SciPy's constructor would copy views of a larger buffer."""
    from scipy.sparse import csr_array  # a worker without sparse rows never pays for this import

    matrix = csr_array((len(offsets) - 1, columns))
    matrix.data, matrix.indices, matrix.indptr = data, indices, offsets
    return matrix


class SparseMatrix(DesignMatrix):
    __slots__ = ("_csr", "_transposed")

    def __init__(self, csr: Matrix) -> None:
        self._csr = csr
        self._transposed: Matrix = None

    @property
    def features(self) -> Matrix:
        return self._csr

    @property
    def nbytes(self) -> int:
        return int(self._csr.data.nbytes + self._csr.indices.nbytes + self._csr.indptr.nbytes)

    def times(self, coef: Floats) -> Floats:
        return np.ascontiguousarray((self._csr @ coef).T)

    def add_product(self, values: Floats, total: Floats) -> None:
        csr = self._csr
        if csr.shape[1] > 4 * len(csr.data):  # the rows touch few columns, and a product would write them all
            counts = np.diff(csr.indptr)
            for column, target in zip(np.atleast_2d(values), np.atleast_2d(total.T), strict=True):
                np.add.at(target, csr.indices, csr.data * np.repeat(column, counts))
            return
        if self._transposed is None:
            from scipy.sparse import csc_array

            view = csc_array(csr.shape[::-1])  # `csr.T` would copy, as in `sparse_view`
            view.data, view.indices, view.indptr = csr.data, csr.indices, csr.indptr
            self._transposed = view
        total += self._transposed @ values.T

    def add_squares(self, values: Floats, total: Floats) -> None:
        self._with_data(self._csr.data**2).add_product(values, total)

    def add_gram(self, weights: Floats, half: Floats, coarse: CoarseSpace | None = None) -> None:
        matrix = self if coarse is None else SparseMatrix(self._csr @ coarse.projection())
        csr = matrix._csr
        weighted = matrix._with_data(csr.data * np.repeat(weights / 2, np.diff(csr.indptr)))._csr
        pairs = (weighted.T.tocsr() @ csr).tocoo()
        half[pairs.row, pairs.col] += pairs.data
        matrix.add_product(weights, half[-1, :-1])
        half[-1, -1] += weights.sum() / 2

    def gram_cost(self, outputs: int) -> float:
        return 5 * ((1 + self.size / max(1, self.shape[0])) * outputs) ** 2

    def take(self, rows: Rows) -> "SparseMatrix":
        csr = self._csr
        if not isinstance(rows, slice):
            return SparseMatrix(csr[rows])
        offsets = csr.indptr[rows.start : rows.stop + 1]
        entries = slice(offsets[0], offsets[-1])
        data, indices = csr.data[entries], csr.indices[entries]
        return SparseMatrix(sparse_view(data, indices, offsets - offsets[0], csr.shape[1]))

    def followed_by(self, others: Sequence[DesignMatrix]) -> "SparseMatrix":
        from scipy.sparse import vstack

        return SparseMatrix(vstack([self._csr, *(other.tocsr() for other in others)], format="csr"))

    def columns(self, positions: Positions) -> Floats:
        return np.asarray(self._csr[:, positions].toarray())

    def with_columns(self, positions: Positions, values: Floats) -> "SparseMatrix":
        from scipy.sparse import csr_array

        kept = self._with_data(self._csr.data * ~np.isin(self._csr.indices, positions))._csr
        starts = len(positions) * np.arange(len(values) + 1)
        new = csr_array((values.ravel(), np.tile(positions, len(values)), starts), self.shape)
        return SparseMatrix(kept + new)

    def toarray(self) -> Floats:
        return np.asarray(self._csr.toarray(order="F"))

    def tocsr(self) -> Matrix:
        return self._csr

    def _with_data(self, data: Floats) -> "SparseMatrix":
        return SparseMatrix(sparse_view(data, self._csr.indices, self._csr.indptr, self._csr.shape[1]))
