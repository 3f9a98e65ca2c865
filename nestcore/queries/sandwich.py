"""The sums behind robust standard errors. A row's score is its share of the gradient: w·slope·[x 1].

`sandwich` sums a matrix M over the rows: with the option `part` at "bread" their observed Hessians, and at
"meat" the outer products of their scores. Without arrays the answer is M, and this serves only one output.
With the array `directions`, D, it is MD and then DᵀMD, each formed from the rows' own XD.

`clusters` has a row for each of `count` clusters from number `first` on: the sum of the cluster's scores, the
same along each of any `directions`, and the number of its rows that have weight. A cluster's rows may lie
with any workers, so only the main node can square these sums.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import ProtocolError
from nestcore.losses.base import Family
from nestcore.losses.kernel import Kernel, Stride, parts_of
from nestcore.matrices import DesignMatrix, symmetric
from nestcore.messages import Query
from nestcore.queries.information import add_products

Part = Literal["bread", "meat"]
_ROWS_PER_STEP = 4096


def sandwich_query(part: Part, size: int, directions: Floats | None = None) -> Query:
    if directions is None:
        return Query("sandwich", size * size, {"part": part})
    count = directions.shape[1]
    return Query("sandwich", (size + count) * count, {"part": part}, {"directions": directions})


def clusters_query(first: int, count: int, directions: Floats) -> Query:
    arrays = {"directions": directions} if directions.size else {}
    return Query("clusters", count * (sum(directions.shape) + 1), {"first": first, "count": count}, arrays)


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    directions = query.arrays["directions"].reshape(*theta.shape, -1) if query.arrays else None
    count = theta.size if directions is None else directions.shape[2]
    halves = np.zeros((2, count, count) if directions is None else 0)
    products = np.zeros((0 if directions is None else theta.size + count, count))
    for stride in kernel.strides(query):
        factors, scores = _factors(stride, theta, query.options["part"])
        if directions is not None:
            yield from add_products(stride, directions, products, factors, scores=scores)
            continue
        for block in stride.blocks:
            for start in range(0, block.matrix.shape[0], _ROWS_PER_STEP):
                rows = slice(start, start + _ROWS_PER_STEP)
                own = factors[0, block.rows][rows]
                for half, sign in zip(halves, (1, -1), strict=True):  # where the loss is not convex
                    if not (sign * own <= 0).all():
                        with np.errstate(all="ignore"):
                            block.matrix.take(rows).add_gram(np.maximum(sign * own, 0.0), half)
                yield None
    yield (symmetric(halves[0] - halves[1]) if directions is None else products).ravel()


@np.errstate(all="ignore")
def _factors(stride: Stride, theta: Floats, part: Part) -> tuple[Floats, Floats | None]:
    """What each row's outer product is multiplied by, or for several outputs the weighted slopes."""
    loss, predictors = stride.loss, stride.predictors(theta)
    assert isinstance(loss, Family)
    if part == "bread":
        return stride.weighted(loss.observed_curvatures(predictors, stride.targets))[None], None
    slopes = stride.weighted(loss.slopes(predictors, stride.targets))
    return (np.square(slopes)[None], None) if loss.outputs == 1 else (slopes, slopes)


def cluster_sums(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    first, count, (width, outputs) = query.options["first"], query.options["count"], theta.shape
    directions = query.arrays.get("directions", np.zeros(0)).reshape(width, outputs, -1)
    sums = np.zeros((count, theta.size + directions.shape[2] + 1))
    for stride in kernel.strides(query):
        if stride.clusters is None:
            raise ProtocolError("a query about clusters that the rows do not have")
        taken = (stride.clusters >= first) & (stride.clusters < first + count)
        if stride.weights is not None:
            taken &= stride.weights > 0
        if taken.any():
            with np.errstate(all="ignore"):
                matrix = stride.matrix(taken)
                scores = _weighted_slopes(stride, matrix, taken, theta)
                _add_scores(matrix, scores, stride.clusters[taken] - first, directions, sums)
        yield None
    yield sums.ravel()


def _weighted_slopes(stride: Stride, matrix: DesignMatrix, taken: np.ndarray, theta: Floats) -> Floats:
    coef, intercept = parts_of(theta)
    predictors = matrix.times(coef) + intercept + (0.0 if stride.offsets is None else stride.offsets[taken])
    slopes = stride.loss.slopes(predictors, stride.targets[taken])
    return np.atleast_2d(slopes if stride.weights is None else slopes * stride.weights[taken])


def _add_scores(
    matrix: DesignMatrix, scores: Floats, clusters: np.ndarray, directions: Floats, sums: Floats
) -> None:
    from scipy.sparse import csr_array

    (width, outputs, count), rows = directions.shape, len(clusters)
    present, places = np.unique(clusters, return_inverse=True)
    features = matrix.features if isinstance(matrix.features, np.ndarray) else matrix.tocsr()
    for output, own in enumerate(scores):
        adder = csr_array((own, (places, np.arange(rows))), (len(present), rows))
        if isinstance(summed := adder @ features, np.ndarray):
            sums[present, output : (width - 1) * outputs : outputs] += summed
        else:
            entries = summed.tocoo()
            sums[present[entries.row], entries.col.astype(np.intp) * outputs + output] += entries.data
        sums[present, (width - 1) * outputs + output] += np.bincount(places, own)
        if count:
            along = matrix.times(np.ascontiguousarray(directions[:-1, output])).T + directions[-1, output]
            sums[present, width * outputs : -1] += adder @ along
    sums[present, -1] += np.bincount(places)
