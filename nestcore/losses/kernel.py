"""One shard's partial gradient: the weighted sum, over its rows, of the log loss and its gradient.

θ has shape (features + 1, outputs), with the intercept in the last row. Two classes have one output,
the score of the second class; more classes have one each. A partial gradient is a vector of
θ.size + 1 entries: the gradient in θ's order, then the loss. Penalties are the main node's business.

The shard is walked in blocks that fit the processor's cache, so the second product (Xᵀr) finds the rows
that the first (Xθ) just read, and memory is crossed once instead of twice. Each block also pushes the
interpreter out of that cache, which makes every NumPy call dear. So whatever need not lie between the two
products is done once per stride of several blocks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats, Matrix, sparse_transpose

BLOCK_BYTES = 720 * 1024
BLOCKS_PER_STRIDE = 6
_MIN_BLOCK_ROWS = 16
"""Each block also passes over all of θ, which for very wide rows must not be most of the work."""
_SIGNS = np.array([-1.0, 1.0])
_ONE = np.array(1.0)


def theta_shape(features: int, classes: int) -> tuple[int, int]:
    return features + 1, 1 if classes <= 2 else classes


def blocks_of(batch: Batch, classes: int) -> Iterator[Batch]:
    """Cut a batch into blocks. Cutting a dense block again leaves it whole."""
    if not batch.rows:
        return
    width = 1.5 * len(batch.features.data) / batch.rows if batch.is_sparse else batch.features.shape[1]
    row_bytes = 8 * (width + 4 * theta_shape(0, classes)[1])
    rows = max(_MIN_BLOCK_ROWS, int(BLOCK_BYTES / row_bytes) // 8 * 8)
    for start in range(0, batch.rows, rows):
        yield batch.between(start, start + rows)


class Kernel:
    def __init__(self, batches: Iterable[Batch], classes: int) -> None:
        blocks = [block for batch in batches for block in blocks_of(batch, classes)]
        starts = range(0, len(blocks), BLOCKS_PER_STRIDE)
        self._strides = [_Stride(blocks[start : start + BLOCKS_PER_STRIDE]) for start in starts]
        self._accumulate = _binary if classes == 2 else _multinomial

    def steps(self, theta: Floats) -> Iterator[Floats | None]:
        """Yields None between strides, where the caller may break off, and at last the partial gradient."""
        vector = np.zeros(theta.size + 1)
        gradient = vector[:-1].reshape(theta.shape)
        for index, stride in enumerate(self._strides):
            if index:
                yield None
            vector[-1] += self._accumulate(stride, theta, gradient)
        yield vector

    def evaluate(self, theta: Floats) -> Floats:
        return next(step for step in self.steps(theta) if step is not None)


@dataclass(frozen=True, slots=True)
class _Block:
    features: Matrix
    transposed: Matrix | None
    """None for a wide sparse block: it touches few columns, and a product would write them all."""
    rows: slice
    """Its place in the stride."""

    def add_product(self, residuals: Floats, gradient: Floats) -> None:
        """gradient += Xᵀr."""
        if self.transposed is not None:
            gradient += self.transposed.dot(residuals)
            return
        matrix, counts = self.features, np.diff(self.features.indptr)
        for column, target in zip(np.atleast_2d(residuals.T), np.atleast_2d(gradient.T), strict=True):
            np.add.at(target, matrix.indices, matrix.data * np.repeat(column, counts))


class _Stride:
    def __init__(self, batches: list[Batch]) -> None:
        self._batches = batches
        self._weighted = any(batch.weights is not None for batch in batches)
        self.blocks: list[_Block] = []
        start = 0
        for batch in batches:
            matrix, transposed = batch.features, None
            if not batch.is_sparse:
                transposed = matrix.T
            elif len(matrix.data) >= matrix.shape[1]:
                transposed = sparse_transpose(matrix)
            self.blocks.append(_Block(matrix, transposed, slice(start, start + batch.rows)))
            start += batch.rows

    # Joined anew each time, since keeping them would add much to the memory of a narrow shard.
    def labels(self) -> NDArray[np.int32]:
        return np.concatenate([batch.labels for batch in self._batches])

    def weights(self) -> Floats | None:
        if not self._weighted:
            return None
        return np.concatenate([np.ones(b.rows) if b.weights is None else b.weights for b in self._batches])


def _total(losses: Floats, weights: Floats | None) -> float:
    return float(np.add.reduce(losses) if weights is None else losses.dot(weights))


def _binary(stride: _Stride, theta: Floats, gradient: Floats) -> float:
    """With m the score signed towards the label, loss = log(1 + e⁻ᵐ) and |residual| = 1/(1 + eᵐ).

    Neither cancels, so a well-fitted row keeps its digits.
    """
    signs, weights = _SIGNS.take(stride.labels()), stride.weights()
    numerators = -signs if weights is None else -signs * weights
    coef, intercept, coef_gradient = theta[:-1, 0], theta[-1], gradient[:-1, 0]
    margins, residuals = np.empty(len(signs)), np.empty(len(signs))
    with np.errstate(over="ignore"):  # an infinite eᵐ rightly makes the residual 0
        for block in stride.blocks:
            rows = block.rows
            margin, residual = margins[rows], residuals[rows]
            np.add(block.features.dot(coef), intercept, margin)
            np.multiply(margin, signs[rows], margin)
            np.exp(margin, residual)
            np.add(residual, _ONE, residual)
            np.divide(numerators[rows], residual, residual)
            block.add_product(residual, coef_gradient)
    gradient[-1, 0] += np.add.reduce(residuals)
    return _total(np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0.0), weights)


def _multinomial(stride: _Stride, theta: Floats, gradient: Floats) -> float:
    labels, weights, loss = stride.labels(), stride.weights(), 0.0
    for block in stride.blocks:
        # A row per class, because NumPy reduces far faster across long rows than along short ones.
        scores = np.add(block.features.dot(theta[:-1]).T, theta[-1, :, None], order="C")
        true_class = labels[block.rows], np.arange(scores.shape[1])
        scores -= scores.max(axis=0)
        true_scores = scores[true_class]
        np.exp(scores, out=scores)
        # The other classes are summed apart, so that a well-fitted row keeps its digits here too.
        true_odds, scores[true_class] = scores[true_class], 0.0
        others = scores.sum(axis=0)
        scores[true_class] = -others
        block_weights = None if weights is None else weights[block.rows]
        scores *= (1.0 if block_weights is None else block_weights) / (others + true_odds)
        loss += _total(np.log1p(others + (true_odds - 1.0)) - true_scores, block_weights)
        gradient[-1] += scores.sum(axis=1)
        block.add_product(scores.T, gradient[:-1])
    return loss
