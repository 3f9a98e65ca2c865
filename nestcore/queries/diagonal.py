"""What a wide model can afford of its Hessian: the diagonal, or the row that belongs to the intercept.

With h a row's weighted curvature in one output and z its entry in one column, the answer sums h·z² in θ's
order, or h·z if the option `power` is 1. They take a round each so that no answer outgrows a gradient.
"""

from collections.abc import Iterator

import numpy as np

from nestcore.batch import Floats, Matrix, sparse_view
from nestcore.losses.kernel import Block, Kernel, parts_of
from nestcore.messages import Query


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    sums = np.zeros(theta.shape)
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            curvatures = stride.curvatures(stride.predictors(theta))
            for block in stride.blocks:
                powers = (
                    block if query.options["power"] == 1 else Block.of(_squared(block.features), block.rows)
                )
                powers.add_product(curvatures[..., block.rows], parts_of(sums)[0])
            sums[-1] += curvatures.sum(axis=-1)
        yield None
    yield sums.ravel()


def _squared(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix**2
    return sparse_view(matrix.data**2, matrix.indices, matrix.indptr, matrix.shape[1])
