"""The walk over a task's rows that every query shares, and the sum of the loss and its gradient.

θ has shape (features + 1, outputs), with the intercept in the last row. Two classes have one output,
the score of the second class; more classes have one each. A partial gradient is a vector of
θ.size + 1 entries: the gradient in θ's order, then the loss. Penalties are the main node's business.

The rows are walked in blocks that fit the processor's cache, so the second product (Xᵀr) finds the rows
that the first (Xθ) just read, and memory is crossed once instead of twice. Each block also pushes the
interpreter out of that cache, which makes every NumPy call dear. So whatever need not lie between the two
products is done once per stride of several blocks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats
from nestcore.losses.base import Loss
from nestcore.losses.basis import Basis
from nestcore.losses.families import make_family
from nestcore.matrices import CodedMatrix, DesignMatrix, stacked
from nestcore.messages import GRADIENT, Query

BLOCK_BYTES = 720 * 1024
CODED_BLOCK_BYTES = 4 * 1024 * 1024
BLOCKS_PER_STRIDE = 6
_STRIDE_ROWS = 2**14
"""A stride with so many rows takes no further block."""
_MOST_BLOCK_ENTRIES = 2**19
_MOST_KEPT_ROWS = 2048
"""A task this short keeps its plain strides, since making them would take as long as summing over them."""
_MIN_BLOCK_ROWS = 16
"""Each block also passes over all of θ, which for very wide rows must not be most of the work."""


def theta_shape(features: int, classes: int) -> tuple[int, int]:
    return features + 1, 1 if classes <= 2 else classes


def blocks_of(batch: Batch, classes: int) -> Iterator[Batch]:
    """Cut a batch into blocks. Cutting a dense block again leaves it whole."""
    if not batch.rows:
        return
    if isinstance(batch.features, CodedMatrix):  # its many calls cost more than missing the cache does
        width, size = batch.features.nbytes / 8 / batch.rows, CODED_BLOCK_BYTES
    else:
        width, size = batch.features.size / batch.rows * (1.5 if batch.is_sparse else 1), BLOCK_BYTES
    row_bytes = 8 * (width + 4 * theta_shape(0, classes)[1])
    rows = max(_MIN_BLOCK_ROWS, int(size / row_bytes) // 8 * 8)
    if batch.is_sparse:  # a block pays for every column, so it should have a few entries for each
        entries = min(3 * batch.features.shape[1], _MOST_BLOCK_ENTRIES)
        rows = max(rows, entries * batch.rows // max(1, len(batch.features.data)))
    for start in range(0, batch.rows, rows):
        yield batch.between(start, start + rows)


@dataclass(frozen=True, slots=True)
class StrideBlock:
    matrix: DesignMatrix
    rows: slice
    """Its place in the stride."""


def parts_of(theta: Floats) -> tuple[Floats, Floats]:
    """Views of the coefficients and of the intercept, shaped to suit the predictors of a `Loss`."""
    return (theta[:-1, 0], theta[-1]) if theta.shape[1] == 1 else (theta[:-1], theta[-1, :, None])


@dataclass(frozen=True, slots=True)
class Stride:
    """Several blocks, as one query sees them."""

    loss: Loss
    blocks: list[StrideBlock]
    first_row: int
    """Its place among all rows of the job."""
    targets: NDArray[Any]
    weights: Floats | None
    offsets: Floats | None
    folds: NDArray[np.int32] | None
    clusters: NDArray[np.int32] | None

    def times(self, theta: Floats) -> Floats:
        """Xθ with the intercept, and without offsets."""
        coef, intercept = parts_of(theta)
        products: Floats = np.concatenate([block.matrix.times(coef) for block in self.blocks], axis=-1)
        return products + intercept

    def predictors(self, theta: Floats) -> Floats:
        return self.times(theta) if self.offsets is None else self.times(theta) + self.offsets

    def weighted(self, values: Floats, rows: slice = slice(None)) -> Floats:
        """Multiplies in place. A row without weight adds nothing, even where its value overflowed."""
        if self.weights is not None:
            values *= self.weights[rows]
            np.copyto(values, 0.0, where=np.isnan(values) & (self.weights[rows] == 0))
        return values

    def add_product(self, values: Floats, total: Floats) -> None:
        """total += [X 1]ᵀ·values, where the total has the shape of θ."""
        for block in self.blocks:
            block.matrix.add_product(values[..., block.rows], parts_of(total)[0])
        total[-1] += values.sum(axis=-1)

    def add_squares(self, values: Floats, total: Floats) -> None:
        """The same with the square of each entry."""
        for block in self.blocks:
            block.matrix.add_squares(values[..., block.rows], parts_of(total)[0])
        total[-1] += values.sum(axis=-1)

    def matrix(self, taken: NDArray[np.bool_]) -> DesignMatrix:
        """The rows that are marked, as one matrix."""
        if taken.all():
            return stacked([block.matrix for block in self.blocks])
        return stacked([block.matrix.take(taken[block.rows].nonzero()[0]) for block in self.blocks])

    def add_gradient(self, theta: Floats, answer: Floats) -> Floats:
        """Adds the partial gradient to the start of `answer`, and returns the predictors."""
        loss, targets, gradient = self.loss, self.targets, answer[: theta.size].reshape(theta.shape)
        (coef, intercept), (coef_gradient, intercept_gradient) = parts_of(theta), parts_of(gradient)
        all_predictors, all_slopes, all_losses = [], [], []
        for block in self.blocks:
            rows = block.rows
            predictors = block.matrix.times(coef)
            predictors += intercept
            if self.offsets is not None:
                predictors += self.offsets[rows]
            if loss.outputs > 1:  # the two results then share most of their work
                losses, slopes = loss.losses_and_slopes(predictors, targets[rows])
                all_losses.append(losses)
            else:
                slopes = loss.slopes(predictors, targets[rows])
            block.matrix.add_product(self.weighted(slopes, rows), coef_gradient)
            all_predictors.append(predictors)
            all_slopes.append(slopes)
        predictors = _end_to_end(all_predictors)
        losses = _end_to_end(all_losses) if all_losses else loss.losses(predictors, targets)
        intercept_gradient += np.add.reduce(_end_to_end(all_slopes), -1, keepdims=True)
        answer[theta.size] += np.add.reduce(self.weighted(losses))
        return predictors

    def curvatures(self, predictors: Floats) -> Floats:
        return self.weighted(self.loss.curvatures(predictors, self.targets))


class Kernel:
    def __init__(
        self, batches: Iterable[Batch], classes: int, loss: Loss | None = None, first_row: int = 0
    ) -> None:
        """By default the loss is the log loss."""
        self.loss = loss or make_family().for_classes(classes)
        self._strides: list[tuple[list[Batch], list[StrideBlock], int]] = []
        end = first_row
        for batch in batches:
            for piece in blocks_of(batch, classes):
                last = self._strides[-1] if self._strides else None
                if not last or len(last[0]) == BLOCKS_PER_STRIDE or end - last[2] >= _STRIDE_ROWS:
                    self._strides.append(([], [], end))
                pieces, blocks, _ = self._strides[-1]
                start = blocks[-1].rows.stop if blocks else 0
                pieces.append(piece)
                blocks.append(StrideBlock(piece.matrix, slice(start, start + piece.rows)))
                end += piece.rows
        self._kept = list(self._walk(GRADIENT)) if end - first_row <= _MOST_KEPT_ROWS else None

    def strides(self, query: Query = GRADIENT) -> Iterator[Stride]:
        """The rows in the query's `Basis`. Those of any fold in its option `without_fold` weigh nothing."""
        return self._walk(query) if self._kept is None or query.arrays or query.options else iter(self._kept)

    def _walk(self, query: Query) -> Iterator[Stride]:
        basis, fold = Basis.from_arrays(query.arrays), query.options.get("without_fold")
        for pieces, blocks, first_row in self._strides:
            # Joined anew each time, since keeping them would add much to the memory of a narrow shard.
            targets = self.loss.targets(np.concatenate([piece.labels for piece in pieces]))
            weights, offsets, folds, clusters = (
                _joined(pieces, name, usual)
                for name, usual in (("weights", 1), ("offsets", 0), ("folds", -1), ("clusters", -1))
            )
            if fold is not None:
                weights = ~np.isin(folds, fold) * (1.0 if weights is None else weights)
            if not basis.is_plain:
                blocks = [StrideBlock(basis.apply(block.matrix), block.rows) for block in blocks]
            yield Stride(self.loss, blocks, first_row, targets, weights, offsets, folds, clusters)

    def steps(self, theta: Floats, query: Query = GRADIENT) -> Iterator[Floats | None]:
        """Yields None between strides, where the caller may break off, and at last the partial gradient."""
        vector = np.zeros(theta.size + 1)
        for index, stride in enumerate(self.strides(query)):
            if index:
                yield None
            with np.errstate(all="ignore"):
                stride.add_gradient(theta, vector)
        yield vector

    def evaluate(self, theta: Floats) -> Floats:
        return next(step for step in self.steps(theta) if step is not None)


def _end_to_end(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


def _joined(pieces: list[Batch], name: str, usual: int) -> Any:
    arrays = [getattr(piece, name) for piece in pieces]
    if all(array is None for array in arrays):
        return None
    return np.concatenate(
        [np.full(p.rows, usual) if a is None else a for p, a in zip(pieces, arrays, strict=True)]
    )
