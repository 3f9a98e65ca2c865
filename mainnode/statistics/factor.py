"""Inverts a matrix such as XᵀWX, with the accuracy of a QR decomposition of X, and finds dependent columns.

Summing XᵀWX loses half the digits, so a column that is nearly a combination of earlier ones is lost in the
rounding. Such a column is replaced by what remains of it once that combination is taken away. The workers
form the remainder row by row, where no digits are lost yet, and sum its products anew. That is repeated until
every column either stands clear of the earlier ones or has vanished.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import RunError

from ..algebra.whitening import whiten

_CLEAR = 1e-5
"""A squared remainder of this share of its terms keeps all but five of the sums' digits."""
_VANISHED = 1e-13
"""A remainder of this share of its terms is what rounding leaves of an exact dependence."""
_MOST_PASSES = 50

Products: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""From directions D, one a column, to HD and DᵀHD, both summed from the rows."""


@dataclass(frozen=True)
class Factorisation:
    root: Floats
    """`root @ root.T` is the inverse of the matrix of the independent columns, with zeros for the others."""
    dependent: dict[int, Floats]
    """For each dependent column, in order, a null vector: 1 for itself, and else only earlier columns."""


def factorise(matrix: Floats, order: NDArray[Any], products: Products) -> Factorisation:
    """Only the columns in `order` take part. Of several that depend on each other, the last gives way."""
    norms = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    basis = np.zeros((len(order), len(matrix)))
    basis[np.arange(len(order)), order] = 1.0
    gram = matrix[np.ix_(order, order)]
    alive, replaced = np.ones(len(order), bool), np.zeros(len(order), bool)
    for _ in range(_MOST_PASSES):
        alive &= gram.diagonal() > (_VANISHED * (np.abs(basis) @ norms)) ** 2
        whitening = whiten(gram * alive * alive[:, None], 1 / _CLEAR)
        if not len(weak := whitening.weak):
            dependent = {int(order[index]): basis[index].copy() for index in np.flatnonzero(~alive)}
            return Factorisation((whitening.matrix[alive] @ basis).T, dependent)
        basis[weak], replaced[weak] = whitening.remainders @ basis, True
        replaced &= alive
        with_columns, with_each_other = products(np.ascontiguousarray(basis[replaced].T))
        gram[:, replaced], gram[replaced] = with_columns[order], with_columns[order].T
        gram[np.ix_(replaced, replaced)] = with_each_other
    raise RunError("the columns are too nearly dependent for standard errors: leave some out")
