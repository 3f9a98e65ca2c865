"""The Fisher information of all rows, from which standard errors come.

Without arrays, the answer is laid out as that of a Hessian query, with Pearson's statistic in place of the
loss. With the array `directions`, D, it is ID and then DᵀID, each formed from the rows' own XD. The option
`design` asks for XᵀWX instead, with the rows' weights alone, which shows the columns that are aliased.
"""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.losses.base import Family, Loss
from nestcore.losses.families import make_family
from nestcore.losses.kernel import Kernel, Stride
from nestcore.messages import Query
from nestcore.queries import hessian

_NUMBERS_PER_STEP = 2**19


def matrix_query(shape: tuple[int, ...], design: bool) -> Query:
    return Query("information", hessian.hessian_query(shape).size, {"design": design})


def products_query(directions: Floats, design: bool) -> Query:
    size, count = directions.shape
    return Query("information", (size + count) * count, {"design": design}, {"directions": directions})


class _Expected(Loss):
    """A family as its Hessian is expected to be. Its loss is the squared Pearson residual."""

    def __init__(self, family: Family) -> None:
        self._family = family

    def targets(self, labels: NDArray[Any]) -> NDArray[Any]:
        return self._family.targets(labels)

    def losses(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        if self._family.has_classes:
            return self._family.losses(predictors, targets)
        slopes = self._family.slopes(predictors, targets)
        return np.where(slopes, slopes * (slopes / self._family.information(predictors)), 0.0)

    def slopes(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        return self._family.slopes(predictors, targets)

    def curvatures(self, predictors: Floats, targets: NDArray[Any]) -> Floats:
        return self._family.information(predictors)


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    kernel = copy.copy(kernel)
    if query.options["design"]:
        kernel.loss, theta = make_family("gaussian"), np.zeros((len(theta), 1))
    elif isinstance(kernel.loss, Family) and kernel.loss.outputs == 1:
        kernel.loss = _Expected(kernel.loss)
    if "directions" not in query.arrays:
        yield from hessian.answer(kernel, theta, query)
        return
    directions = query.arrays["directions"].reshape(*theta.shape, -1)
    products = np.zeros((theta.size + directions.shape[2], directions.shape[2]))
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            predictors = stride.predictors(theta)
            shares = stride.loss.couplings(predictors)
            factors = (
                stride.curvatures(predictors)[None] if shares is None else stride.weighted(shares.copy())
            )
        yield from add_products(stride, directions, products, factors, shares)
    yield products.ravel()


def add_products(
    stride: Stride,
    directions: Floats,
    products: Floats,
    factors: Floats,
    shares: Floats | None = None,
    scores: Floats | None = None,
) -> Iterator[None]:
    """Each row's matrix over the outputs is diag(factors), less its part along any `shares`.

    With `scores` it is factors·scoresᵀ instead.
    """
    width, outputs, count = directions.shape
    flat, with_columns = directions.reshape(width, -1), products[: width * outputs].reshape(width, -1)
    step = max(1, _NUMBERS_PER_STEP // (outputs * count))
    for block in stride.blocks:
        for start in range(0, block.matrix.shape[0], step):
            matrix = block.matrix.take(slice(start, start + step))
            rows = slice(block.rows.start + start, block.rows.start + start + matrix.shape[0])
            changes = (matrix.times(flat[:-1]).T + flat[-1]).reshape(-1, outputs, count)
            if shares is not None:
                # Measured from the likeliest class, the difference below does not cancel.
                changes -= np.take_along_axis(changes, shares.T[rows].argmax(axis=1)[:, None, None], axis=1)
                changes -= shares.T[rows, None, :] @ changes
            pulls = changes if scores is None else scores.T[rows, None, :] @ changes
            weighted = (pulls * factors.T[rows, :, None]).reshape(len(changes), -1)
            matrix.add_product(weighted.T, with_columns[:-1])
            with_columns[-1] += weighted.sum(axis=0)
            products[width * outputs :] += changes.reshape(-1, count).T @ weighted.reshape(-1, count)
            yield None
