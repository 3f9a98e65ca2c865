"""The design matrix X, rows × features, behind one interface whether it is dense, sparse or coded."""

from collections.abc import Sequence

import numpy as np

from nestcore.matrices.base import CoarseSpace, DesignMatrix, Floats, Matrix, symmetric
from nestcore.matrices.coded import CodedMatrix, Codes
from nestcore.matrices.dense import DenseMatrix
from nestcore.matrices.sparse import SparseMatrix, sparse_view

__all__ = [
    "CoarseSpace",
    "CodedMatrix",
    "Codes",
    "DenseMatrix",
    "DesignMatrix",
    "Floats",
    "Matrix",
    "SparseMatrix",
    "design_matrix",
    "sparse_view",
    "stacked",
    "symmetric",
]


def design_matrix(features: Matrix) -> DesignMatrix:
    if isinstance(features, np.ndarray):
        return DenseMatrix(features)
    return features if isinstance(features, DesignMatrix) else SparseMatrix(features)


def stacked(matrices: Sequence[DesignMatrix]) -> DesignMatrix:
    """The rows of all, in order."""
    first, *others = matrices
    if not others:
        return first
    if all(type(other) is type(first) for other in others):
        return first.followed_by(others)
    return SparseMatrix(first.tocsr()).followed_by(others)
