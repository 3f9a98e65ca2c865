"""What every kind of design matrix can do.

Coefficients have the shape (features,) or (features, outputs). Values that belong to rows, such as predictors
and slopes, have the shape (rows,) or (outputs, rows). All sums are in double precision.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Positions: TypeAlias = NDArray[np.intp]
Rows: TypeAlias = slice | Positions
Matrix: TypeAlias = Any
"""A `numpy.ndarray`, a `scipy.sparse.csr_array` or a `CodedMatrix`, rows × features. SciPy ships no types."""


@dataclass(frozen=True, eq=False)
class CoarseSpace:
    """Fewer columns, each of which is the sum of some features."""

    columns: Positions
    """For each feature, the coarse column that it is added to, or −1 for none."""
    width: int

    def projection(self) -> Matrix:
        """The sparse matrix P, features × coarse columns, for which XP is X in this space."""
        from scipy.sparse import csr_array

        kept = np.flatnonzero(self.columns >= 0)
        return csr_array((np.ones(len(kept)), (kept, self.columns[kept])), (len(self.columns), self.width))


class DesignMatrix(ABC):
    __slots__ = ()

    @property
    @abstractmethod
    def features(self) -> Matrix:
        """As a `Batch` holds it."""

    @property
    def shape(self) -> tuple[int, int]:
        rows, width = self.features.shape
        return rows, width

    @property
    def size(self) -> int:
        """The number of stored entries."""
        return int(self.features.size)

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def times(self, coef: Floats) -> Floats:
        """X·coef, as a new array."""

    @abstractmethod
    def add_product(self, values: Floats, total: Floats) -> None:
        """total += Xᵀ·values, for a total in the shape of coefficients."""

    @abstractmethod
    def add_squares(self, values: Floats, total: Floats) -> None:
        """The same with the square of each entry of X."""

    @abstractmethod
    def add_gram(self, weights: Floats, half: Floats, coarse: CoarseSpace | None = None) -> None:
        """Adds ZᵀWZ to `symmetric(half)`, where Z is X, or X in the coarse space, and then a column of ones.

        No weight is negative, and `half` is C-contiguous. Summing halves lets a kind of matrix add each pair
        of a row's entries once, on whichever side of the diagonal it falls.
        """

    def add_cross_grams(self, factors: Floats, half: Floats) -> None:
        """For each two different rows f and g of `factors`, the same with the weights f·g.

        `half` has the axes (column, row of factors, column, row of factors). Its blocks for a row of factors
        with itself are left in no defined state.
        """
        for first in range(len(factors)):
            for second in range(first):
                block = np.zeros((len(half), len(half)))
                self.add_gram(factors[first] * factors[second], block)
                half[:, first, :, second] += symmetric(block)

    @abstractmethod
    def gram_cost(self, outputs: int) -> float:
        """The nanoseconds that a row adds to a Hessian, roughly."""

    @abstractmethod
    def take(self, rows: Rows) -> "DesignMatrix":
        """A slice, with a start and a stop, shares this matrix's memory."""

    @abstractmethod
    def followed_by(self, others: Sequence[Any]) -> "DesignMatrix":
        """With the rows of others of its kind."""

    @abstractmethod
    def columns(self, positions: Positions) -> Floats:
        """A dense copy of these."""

    @abstractmethod
    def with_columns(self, positions: Positions, values: Floats) -> "DesignMatrix":
        """A copy in which these are replaced."""

    @abstractmethod
    def toarray(self) -> Floats: ...

    @abstractmethod
    def tocsr(self) -> Matrix: ...


def symmetric(half: Floats) -> Floats:
    return half + half.T
