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

from nestcore.batch import Floats, Matrix
from nestcore.losses.kernel import Kernel, Stride
from nestcore.messages import Query

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_OPERATIONS_PER_STEP = 2e8
"""About 5 ms, after which the worker may read its messages."""
_LEAST_ROWS_PER_STEP = 128
"""With fewer, adding the product to the total would take longer than forming it."""
DENSE_FROM = 0.05
"""The share of nonzero entries from which BLAS beats a sparse product."""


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
        count = shape[0] * shape[1]
        curved, squares, triangle = np.split(answer[count + 1 :], [shape[0], 2 * shape[0]])
        matrix, lower = np.empty((count, count)), np.tri(count, dtype=bool)
        matrix[lower] = matrix.T[lower] = triangle
        return cls(curved.copy(), squares.copy(), matrix)


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    # Once glibc has freed this much at once, it keeps a stride's copies instead of faulting them in anew.
    np.empty(2**20)
    gradient, squares = np.zeros(theta.size + 1), np.zeros((2, len(theta)))
    hessian = np.zeros((*theta.shape, *theta.shape))
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            predictors = stride.add_gradient(theta, gradient)
        yield from add_sample(stride, predictors, query.options.get("sample", 1.0), squares, hessian)
    triangle = hessian.reshape(theta.size, -1)[np.tri(theta.size, dtype=bool)]
    yield np.concatenate([gradient, squares.ravel(), triangle])


def add_sample(
    stride: Stride, predictors: Floats, share: float, squares: Floats, hessian: Floats, among: Any = None
) -> Iterator[None]:
    """Adds a share of the stride's rows to the sums. `among` marks the only rows that may be taken."""
    step = max(_LEAST_ROWS_PER_STEP, int(_OPERATIONS_PER_STEP / hessian.size))
    chosen, matrix = _sample(stride, len(hessian), share, among)
    is_sparse = not isinstance(matrix, np.ndarray)
    stays_sparse = is_sparse and matrix.nnz < DENSE_FROM * np.prod(matrix.shape)
    length = max(1, len(chosen)) if stays_sparse else step
    for start in range(0, len(chosen), length):
        yield None
        rows, piece = chosen[start : start + length], matrix[start : start + length]
        piece = piece.toarray(order="F") if is_sparse and not stays_sparse else piece
        weights = np.ones(len(rows)) if stride.weights is None else stride.weights[rows]
        with np.errstate(all="ignore"):
            _add(stride, piece, predictors[..., rows], stride.targets[rows], weights, squares, hessian)
    if not len(chosen):
        yield None


def _sample(stride: Stride, width: int, share: float, among: Any) -> tuple[Any, Matrix]:
    """The places in the stride of the rows to take, and a copy of those rows with a column of ones."""
    taken = np.ones(len(stride.targets), bool) if among is None else among
    if share < 1:
        # Multiples of the golden ratio spread evenly, and fall in step with no period in the data.
        turns = (stride.first_row + np.arange(len(taken))) * _GOLDEN_RATIO
        taken = taken & (turns - np.floor(turns) < share)
    chosen, blocks = taken.nonzero()[0], stride.blocks
    if all(isinstance(block.features, np.ndarray) for block in blocks):
        matrix, start = np.empty((len(chosen), width), order="F"), 0
        for block in blocks:
            piece = (
                block.features
                if len(chosen) == len(taken)
                else block.features[taken[block.rows].nonzero()[0]]
            )
            matrix[start : start + len(piece), :-1] = piece
            start += len(piece)
        matrix[:, -1] = 1.0
        return chosen, matrix
    pieces = [block.features[taken[block.rows].nonzero()[0]] for block in blocks]
    from scipy.sparse import csr_array, hstack, vstack

    stacked = vstack([csr_array(piece) for piece in pieces], format="csr")
    return chosen, hstack([stacked, csr_array(np.ones((len(chosen), 1)))], format="csr")


def _add(
    stride: Stride,
    matrix: Matrix,
    predictors: Floats,
    targets: Any,
    weights: Floats,
    squares: Floats,
    hessian: Floats,
) -> None:
    loss = stride.loss
    curvatures = np.atleast_2d(np.where(weights, loss.curvatures(predictors, targets) * weights, 0.0))
    counted = np.array([curvatures.any(axis=0), weights > 0], float)
    if counted.all() and isinstance(matrix, np.ndarray):
        squares += np.vecdot(matrix.T, matrix.T)
    else:
        squares += counted @ (matrix * matrix)
    own = [hessian[:, k, :, k] + _gram(matrix, np.sqrt(row)[None]) for k, row in enumerate(curvatures)]
    if (couplings := loss.couplings(predictors)) is not None:
        hessian -= _gram(matrix, couplings * np.sqrt(weights)).reshape(hessian.shape)
    for output, block in enumerate(own):  # p − p² would cancel, so these blocks are formed on their own
        hessian[:, output, :, output] = block


def _gram(matrix: Matrix, factors: Floats) -> Floats:
    """AᵀA, where A has a column for each column of `matrix` times each row of `factors`."""
    if isinstance(matrix, np.ndarray):
        transposed = (matrix.T[:, None, :] * factors).reshape(-1, len(matrix))
        return np.asarray(transposed @ transposed.T)
    from scipy.sparse import csr_array

    count = len(factors)
    data = matrix.data[:, None] * np.repeat(factors.T, np.diff(matrix.indptr), axis=0)
    indices = matrix.indices[:, None] * count + np.arange(count)
    shape = matrix.shape[0], matrix.shape[1] * count
    spread = csr_array((data.ravel(), indices.ravel(), matrix.indptr * count), shape)
    return np.asarray((spread.T.tocsr() @ spread).toarray())
