"""The gradients of several fits in one pass, each over its own rows, and their losses on held-out rows.

The array `thetas` has a θ for each fit. The arrays `training` and `held_out` have a row for each fit and a
column for each value of `Batch.folds`, with 1 where such rows belong to that set and 0 elsewhere. For each
fit, the answer holds the fields of `FoldSums` in their order.

With the option `sample`, each fit also gets the Hessian of that share of its rows. Where the share is below 1
and the loss has one output, every row is multiplied out once for all fits, with the least curvature that any
of them gives it. So each gets a lower bound on its own Hessian, and a proof of convergence needs no more.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import ProtocolError
from nestcore.losses.kernel import Kernel, Stride
from nestcore.messages import Query
from nestcore.queries.hessian import SampledHessian, hessian_query


class FoldSums(NamedTuple):
    answer: Floats
    """Laid out as the answer to a gradient query, or to a Hessian query."""
    held_out_loss: float
    training_weight: float
    held_out_weight: float


def folds_query(
    thetas: Floats, training: Floats, held_out: Floats, basis: Mapping[str, Floats], sample: float = 0.0
) -> Query:
    fits = len(thetas)
    arrays = {"thetas": thetas.reshape(fits, -1), "training": training, "held_out": held_out, **basis}
    if not sample:
        return Query("folds", fits * (thetas[0].size + 4), {"fits": fits}, arrays)
    size = fits * (hessian_query(thetas[0].shape).size + 3)
    return Query("folds_hessian", size, {"fits": fits, "sample": sample}, arrays)


def read_answer(answer: Floats, fits: int) -> list[FoldSums]:
    return [FoldSums(row[:-3], *row[-3:].tolist()) for row in answer.reshape(fits, -1)]


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    fits, sample, width = query.options["fits"], query.options.get("sample"), len(theta)
    # A row for each output of each fit, so that one product with a block serves them all.
    thetas = query.arrays["thetas"].reshape(fits, *theta.shape).transpose(0, 2, 1).reshape(-1, width)
    members = np.array([query.arrays[name].reshape(fits, -1) for name in ("training", "held_out")])
    coef, intercept = np.ascontiguousarray(thetas[:, :-1].T), thetas[:, -1:]
    gradients, losses, weights = np.zeros(thetas.T.shape), np.zeros((2, fits)), np.zeros((2, fits))
    cells = members.shape[2]
    curvature: _OwnHessians | None = None
    if sample and sample < 1 and theta.shape[1] == 1 and cells <= 2 * fits:
        curvature = _SharedHessians(members[0], theta.shape, sample, cells)
    elif sample:
        curvature = _OwnHessians(members[0], theta.shape, sample, fits)
    for stride in kernel.strides(query):
        if stride.folds is None or not 0 <= stride.folds.min() <= stride.folds.max() < cells:
            raise ProtocolError("a query about folds that the rows do not have")
        shares = members.take(stride.folds, axis=2)
        if stride.weights is not None:
            shares *= stride.weights
        weights += shares.sum(axis=2)
        with np.errstate(all="ignore"):
            predictors, row_losses = _add_gradients(stride, coef, intercept, shares[0], gradients)
            losses += _weighted(row_losses, shares).sum(axis=2)
        yield None
        if curvature:
            yield from curvature.add(stride, predictors)
    by_fit = gradients.reshape(width, fits, -1).transpose(1, 0, 2).reshape(fits, -1)
    hessians = [curvature.by_fit()] if curvature else []
    yield np.column_stack([by_fit, losses[0], *hessians, losses[1], weights.T]).ravel()


def _add_gradients(
    stride: Stride, coef: Floats, intercept: Floats, shares: Floats, total: Floats
) -> tuple[Floats, Floats]:
    """Returns each fit's predictors and losses."""
    loss, (fits, count) = stride.loss, shares.shape
    all_predictors, losses = np.empty((len(intercept), count)), np.empty((fits, count))
    for block in stride.blocks:
        rows, targets, matrix = block.rows, stride.targets[block.rows], block.matrix
        predictors = all_predictors[:, rows]
        np.add(matrix.times(coef), intercept, out=predictors)
        if stride.offsets is not None:
            predictors += stride.offsets[rows]
        if loss.outputs > 1:
            slopes: Floats = predictors.reshape(fits, loss.outputs, -1).copy()
            for fit in range(fits):
                losses[fit, rows], slopes[fit] = loss.losses_and_slopes(slopes[fit], targets)
        else:
            losses[:, rows] = loss.losses(predictors, targets)
            slopes = loss.slopes(predictors, targets)[:, None]
        slopes = _weighted(slopes, shares[:, None, rows]).reshape(predictors.shape)
        matrix.add_product(slopes, total[:-1])
        total[-1] += slopes.sum(axis=1)
    return all_predictors, losses


def _weighted(values: Floats, weights: Floats) -> Floats:
    """A row without weight adds nothing, even where its value overflowed."""
    products = values * weights
    return np.where(weights, products, 0.0) if np.isnan(products.sum()) else products


class _OwnHessians:
    """The sums of a Hessian query for each fit."""

    def __init__(self, training: Floats, shape: tuple[int, ...], sample: float, count: int) -> None:
        self._training = training
        self._hessians = [SampledHessian(shape, sample) for _ in range(count)]

    def add(self, stride: Stride, predictors: Floats) -> Iterator[None]:
        outputs = stride.loss.outputs
        for fit, own in enumerate(predictors.reshape(len(self._training), outputs, -1)):
            among = self._training[fit, stride.folds] > 0
            yield from self._hessians[fit].add(stride, own if outputs > 1 else own[0], among)

    def by_fit(self) -> Floats:
        return np.array([hessian.finish() for hessian in self._hessians])


class _SharedHessians(_OwnHessians):
    """Keeps the sums for each value of `Batch.folds` instead, with the least curvature of any fit."""

    def add(self, stride: Stride, predictors: Floats) -> Iterator[None]:
        assert stride.folds is not None
        with np.errstate(all="ignore"):
            flattest = stride.loss.curvatures(predictors, stride.targets).argmin(axis=0)
        predictors = predictors[flattest, np.arange(len(flattest))]
        for cell in np.flatnonzero(np.bincount(stride.folds)).tolist():
            yield from self._hessians[cell].add(stride, predictors, stride.folds == cell)

    @np.errstate(all="ignore")
    def by_fit(self) -> Floats:
        return self._training @ super().by_fit()
