"""The partial gradient, and with it the Hessian of the loss over all rows or over a sample of them.

With Z the columns of the query's basis and a column of ones, the answer holds, in this order:

- the gradient and the loss, over all rows;
- for each column of Z, the sum of its squares over the sampled rows that have any curvature;
- the same over the sampled rows that have any weight;
- the lower triangle of the sampled rows' Hessian, row by row, with θ's entries in θ's order.

The option `sample` is the share of rows to take. Which rows those are depends on their numbers alone, so
every holder of a chunk takes the same. All is in double precision: processors differ in how they round, and
decoding magnifies any difference between two holders by up to 10⁵.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.losses.kernel import Kernel, Stride
from nestcore.matrices import DenseMatrix, DesignMatrix, stacked, symmetric
from nestcore.matrices.dense import dense_gram_cost
from nestcore.messages import Query
from nestcore.queries.coarse import from_triangle

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_NANOSECONDS_PER_STEP = 5e6
"""After these, the worker may read its messages."""
_LEAST_ROWS_PER_STEP = 512
"""With fewer, adding the product to the total would take longer than forming it."""
_MOST_ENTRIES_PER_STEP = 2**18


def hessian_query(shape: tuple[int, ...], sample: float = 1.0) -> Query:
    """For a θ of this shape. A sample costs less, so it is a kind of its own, with its own patience."""
    count = shape[0] * shape[1]
    size = count + 1 + 2 * shape[0] + count * (count + 1) // 2
    if sample < 1:
        return Query("sampled_hessian", size, {"sample": sample})
    return Query("hessian", size)


@dataclass(frozen=True, eq=False)
class HessianSums:
    curved_squares: Floats
    squares: Floats
    matrix: Floats

    @classmethod
    def from_answer(cls, answer: Floats, shape: tuple[int, ...]) -> "HessianSums":
        return cls.from_sums(answer[shape[0] * shape[1] + 1 :], shape)

    @classmethod
    def from_sums(cls, sums: Floats, shape: tuple[int, ...]) -> "HessianSums":
        """`sums` is what follows the loss in an answer."""
        curved, squares, triangle = np.split(sums, [shape[0], 2 * shape[0]])
        return cls(curved.copy(), squares.copy(), from_triangle(triangle, shape[0] * shape[1]))


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    # Once glibc has freed this much at once, it keeps a stride's copies instead of faulting them in anew.
    np.empty(2**20)
    gradient = np.zeros(theta.size + 1)
    hessian = SampledHessian(theta.shape, query.options.get("sample", 1.0))
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            predictors = stride.add_gradient(theta, gradient)
        yield None
        yield from hessian.add(stride, predictors)
    yield np.concatenate([gradient, hessian.finish()])


def in_sample(stride: Stride, share: float) -> NDArray[np.bool_]:
    """Multiples of the golden ratio spread evenly, and fall in step with no period in the data."""
    if share >= 1:
        return np.ones(len(stride.targets), np.bool_)
    turns = (stride.first_row + np.arange(len(stride.targets))) * _GOLDEN_RATIO
    return np.asarray(turns - np.floor(turns) < share)


class SampledHessian:
    """Sums all of the answer that follows the loss. Rows wait until there are enough for a step."""

    def __init__(self, shape: tuple[int, ...], share: float) -> None:
        self._share, (width, outputs) = share, shape
        self._squares = np.zeros((width, 2))
        self._own = np.zeros((outputs, width, width))
        """Half of each output's own block, which is formed apart because p − p² would cancel."""
        self._cross = np.zeros((*shape, *shape)) if outputs > 1 else None
        self._matrices: list[DesignMatrix] = []
        self._factors: list[Floats] = []
        """Of the waiting rows: their weights, their curvatures, and any factors of the cross blocks."""

    def add(self, stride: Stride, predictors: Floats, among: Any = True) -> Iterator[None]:
        """`among` marks the only rows that may be taken."""
        taken, loss = in_sample(stride, self._share) & among, stride.loss
        if not len(rows := taken.nonzero()[0]):
            return
        weights = np.ones(len(rows)) if stride.weights is None else stride.weights[rows]
        with np.errstate(all="ignore"):
            predictors = predictors[..., rows]
            curvatures = np.where(weights, loss.curvatures(predictors, stride.targets[rows]) * weights, 0.0)
            factors = [weights, curvatures]
            if (couplings := loss.couplings(predictors)) is not None:
                factors.append(couplings * np.sqrt(weights))
        self._matrices.append(stride.matrix(taken))
        self._factors.append(np.vstack(factors))
        if sum(matrix.shape[0] for matrix in self._matrices) >= self._plan(self._matrices[0])[0]:
            yield from self._steps()

    def finish(self) -> Floats:
        for _ in self._steps():
            pass
        size = self._own.shape[0] * self._own.shape[1]
        half: Floats = self._own
        if self._cross is not None:
            half = -self._cross
            for output, block in enumerate(self._own):
                half[:, output, :, output] = block
        with np.errstate(all="ignore"):
            triangle = symmetric(half.reshape(size, size))[np.tri(size, dtype=bool)]
        return np.concatenate([self._squares.T.ravel(), triangle])

    def _plan(self, matrix: DesignMatrix) -> tuple[int, bool]:
        """The rows of a step, and whether BLAS would be faster on a dense copy of them."""
        (rows, width), outputs = matrix.shape, len(self._own)
        cost, dense_cost = matrix.gram_cost(outputs), dense_gram_cost(width, outputs)
        entries = 1 + (width * outputs if dense_cost <= cost else matrix.size / rows)
        step = min(_NANOSECONDS_PER_STEP / min(cost, dense_cost), _MOST_ENTRIES_PER_STEP / entries)
        return max(_LEAST_ROWS_PER_STEP, int(step)), dense_cost < cost

    def _steps(self) -> Iterator[None]:
        if not self._matrices:
            return
        matrix, factors = stacked(self._matrices), np.hstack(self._factors)
        self._matrices, self._factors = [], []
        (step, as_dense), count = self._plan(matrix), matrix.shape[0]
        step = -(-count // max(1, count // step))  # so that the last step is no sliver
        for start in range(0, count, step):
            piece = matrix.take(rows := slice(start, start + step))
            with np.errstate(all="ignore"):
                self._add(DenseMatrix(piece.toarray()) if as_dense else piece, factors[:, rows])
            yield None

    def _add(self, matrix: DesignMatrix, factors: Floats) -> None:
        weights, curvatures, cross = np.split(factors, [1, 1 + len(self._own)])
        counted = np.array([curvatures.any(axis=0), weights[0] > 0], float)
        if (counted[0] == counted[1]).all():
            squares = np.zeros(len(self._squares) - 1)
            matrix.add_squares(counted[0], squares)
            self._squares[:-1] += squares[:, None]
        else:
            matrix.add_squares(counted, self._squares[:-1])
        self._squares[-1] += counted.sum(axis=1)
        for own, half in zip(curvatures, self._own, strict=True):
            matrix.add_gram(own, half)
        if self._cross is not None:
            matrix.add_cross_grams(cross, self._cross)
