"""The partial gradient, and with it what a wide model can afford of its Hessian.

After the gradient and the loss come two arrays in the shape of θ. With h a row's weighted curvature in one
output and z its entry in one column, the first sums h·z and the second h·z².
"""

from collections.abc import Iterator

import numpy as np

from nestcore.batch import Floats, sparse_view
from nestcore.losses.kernel import Block, Kernel, parts_of
from nestcore.messages import Query


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    vector = np.zeros(3 * theta.size + 1)
    sums, squares = vector[theta.size + 1 :].reshape(2, *theta.shape)
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            curvatures = stride.curvatures(stride.add_gradient(theta, vector))
            stride.add_product(curvatures, sums)
            for block in stride.blocks:
                matrix = block.features
                if isinstance(matrix, np.ndarray):
                    squared = matrix**2
                else:
                    squared = sparse_view(matrix.data**2, matrix.indices, matrix.indptr, matrix.shape[1])
                Block.of(squared, block.rows).add_product(curvatures[..., block.rows], parts_of(squares)[0])
        yield None
    squares[-1] = sums[-1]
    yield vector
