"""The partial gradient, and with it as much of the Hessian as many classes or many levels can afford.

A row's Hessian is the outer product of its entries ⊗ a matrix over the outputs, whose trace is t. After the
gradient and the loss, the answer holds:

- the lower triangle of the sum of those matrices over the outputs;
- for each column, the intercept's last, the sum of t times its squares;
- the lower triangle of the sum of t times the outer products, in a coarse space of `width` columns.

The array `coarse` gives the coarse column that each feature is added to. The last is the intercept's.
Without the array, each feature is a coarse column.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.losses.kernel import Kernel, Stride
from nestcore.matrices.base import CoarseSpace, symmetric
from nestcore.messages import Query


def coarse_query(shape: tuple[int, int], coarse: NDArray[Any] | None = None, width: int = 0) -> Query:
    (height, outputs), width = shape, width or shape[0]
    size = height * outputs + 1 + outputs * (outputs + 1) // 2 + height + width * (width + 1) // 2
    return Query("coarse", size, {"width": width}, {} if coarse is None else {"coarse": coarse.astype(float)})


@dataclass(frozen=True, eq=False)
class CoarseSums:
    classes: Floats
    squares: Floats
    gram: Floats

    @classmethod
    def from_sums(cls, sums: Floats, shape: tuple[int, int], width: int) -> "CoarseSums":
        """`sums` is what follows the loss in an answer."""
        height, outputs = shape
        classes, squares, gram = np.split(sums, np.cumsum([outputs * (outputs + 1) // 2, height]))
        return cls(from_triangle(classes, outputs), squares, from_triangle(gram, width))


def from_triangle(triangle: Floats, size: int) -> Floats:
    matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = triangle
    return matrix


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    width, outputs, coarse = query.options["width"], theta.shape[1], query.arrays.get("coarse")
    space = None if coarse is None else CoarseSpace(coarse.astype(np.intp), width - 1)
    gradient, squares = np.zeros(theta.size + 1), np.zeros((len(theta), 1))
    classes, half = np.zeros((outputs, outputs)), np.zeros((width, width))
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            traces = _add_classes(stride, stride.add_gradient(theta, gradient), classes)
            stride.add_squares(traces, squares)
        yield None
        with np.errstate(all="ignore"):
            stride.matrix(np.ones(len(traces), bool)).add_gram(traces, half, space)
        yield None
    with np.errstate(all="ignore"):
        gram = symmetric(half)[np.tri(width, dtype=bool)]
    yield np.concatenate([gradient, classes[np.tri(outputs, dtype=bool)], squares.ravel(), gram])


def _add_classes(stride: Stride, predictors: Floats, total: Floats) -> Floats:
    """Returns each row's trace."""
    curvatures = np.atleast_2d(stride.curvatures(predictors))
    own = np.diag(total) + curvatures.sum(axis=1)  # formed apart, because p − p² would cancel
    if (couplings := stride.loss.couplings(predictors)) is not None:
        total -= stride.weighted(couplings.copy()) @ couplings.T
    np.fill_diagonal(total, own)
    return np.asarray(curvatures.sum(axis=0))
