"""What a wide model can afford of its Hessian: the diagonal, or the row that belongs to the intercept.

With h a row's weighted curvature in one output and z its entry in one column, the answer sums h·z² in θ's
order, or h·z if the option `power` is 1. They take a round each so that no answer outgrows a gradient.
"""

from collections.abc import Iterator

import numpy as np

from nestcore.batch import Floats
from nestcore.losses.kernel import Kernel
from nestcore.messages import Query


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    sums = np.zeros(theta.shape)
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            add = stride.add_product if query.options["power"] == 1 else stride.add_squares
            add(stride.curvatures(stride.predictors(theta)), sums)
        yield None
    yield sums.ravel()
