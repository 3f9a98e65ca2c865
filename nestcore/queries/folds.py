"""The gradients of several fits in one pass, each over its own rows, and their losses on held-out rows.

The array `thetas` has a θ for each fit. The arrays `training` and `held_out` have a row for each fit and a
column for each value of `Batch.folds`, with 1 where such rows belong to that set and 0 elsewhere. For each
fit, the answer holds the fields of `Sums` in their order.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import ProtocolError
from nestcore.losses.kernel import Kernel, Stride
from nestcore.losses.logistic import Softmax
from nestcore.messages import Query


class Sums(NamedTuple):
    gradient: Floats
    """With the loss last, as the answer to a gradient query."""
    held_out_loss: float
    training_weight: float
    held_out_weight: float


def folds_query(thetas: Floats, training: Floats, held_out: Floats, basis: Mapping[str, Floats]) -> Query:
    arrays = {"thetas": thetas.reshape(len(thetas), -1), "training": training, "held_out": held_out, **basis}
    return Query("folds", len(thetas) * (thetas[0].size + 4), {"fits": len(thetas)}, arrays)


def read_answer(answer: Floats, fits: int) -> list[Sums]:
    return [Sums(row[:-3], *row[-3:].tolist()) for row in answer.reshape(fits, -1)]


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    fits = query.options["fits"]
    # A row for each output of each fit, so that one product with a block serves them all.
    thetas = query.arrays["thetas"].reshape(fits, *theta.shape).transpose(0, 2, 1).reshape(-1, len(theta))
    members = np.array([query.arrays[name].reshape(fits, -1) for name in ("training", "held_out")])
    coef, intercept = np.ascontiguousarray(thetas[:, :-1].T), thetas[:, -1:]
    gradients, losses, weights = np.zeros(thetas.T.shape), np.zeros((2, fits)), np.zeros((2, fits))
    for stride in kernel.strides(query):
        if stride.folds is None or not 0 <= stride.folds.min() <= stride.folds.max() < members.shape[2]:
            raise ProtocolError("a query about folds that the rows do not have")
        shares = members.take(stride.folds, axis=2)
        if stride.weights is not None:
            shares *= stride.weights
        weights += shares.sum(axis=2)
        with np.errstate(all="ignore"):
            row_losses = _add_gradients(stride, coef, intercept, shares[0], gradients)
            losses += _weighted(row_losses, shares).sum(axis=2)
        yield None
    by_fit = gradients.reshape(len(theta), fits, -1).transpose(1, 0, 2).reshape(fits, -1)
    yield np.hstack([by_fit, losses.T, weights.T]).ravel()


def _add_gradients(stride: Stride, coef: Floats, intercept: Floats, shares: Floats, total: Floats) -> Floats:
    """Returns the loss of each fit on each row."""
    loss, fits, losses = stride.loss, len(shares), np.empty(shares.shape)
    for block in stride.blocks:
        rows, targets = block.rows, stride.targets[block.rows]
        predictors = np.add((block.features @ coef).T, intercept, order="C")
        if stride.offsets is not None:
            predictors += stride.offsets[rows]
        if isinstance(loss, Softmax):
            slopes = predictors.reshape(fits, loss.outputs, -1)
            for fit in range(fits):
                losses[fit, rows], slopes[fit] = loss.losses_and_slopes(slopes[fit], targets)
        else:
            losses[:, rows], slopes = (
                loss.losses(predictors, targets),
                loss.slopes(predictors, targets)[:, None],
            )
        slopes = _weighted(slopes, shares[:, None, rows]).reshape(predictors.shape)
        block.add_product(slopes, total[:-1])
        total[-1] += slopes.sum(axis=1)
    return losses


def _weighted(values: Floats, weights: Floats) -> Floats:
    """A row without weight adds nothing, even where its value overflowed."""
    products = values * weights
    return np.where(weights, products, 0.0) if np.isnan(products.sum()) else products
