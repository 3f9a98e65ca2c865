"""The Hessian at θ times the query's array `direction`, and how far that direction moves any row.

The answer is the product, in θ's order, and then one number. A maximum is no sum, so that number is the sum
of the `POWER`-th powers of the changes of the predictors, over the rows that have any curvature.
"""

from collections.abc import Iterator

import numpy as np

from nestcore.batch import Floats
from nestcore.losses.kernel import Kernel
from nestcore.messages import Query

POWER = 8
LARGEST_CHANGE = 1e20
"""Larger changes count as this, so that their powers stay finite."""


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    vector, direction = np.zeros(theta.size + 1), query.arrays["direction"].reshape(theta.shape)
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            predictors, changes = stride.predictors(theta), stride.times(direction)
            curvatures = stride.curvatures(predictors)
            if (probabilities := kernel.loss.couplings(predictors)) is not None:
                # Measured from the likeliest class, the difference below does not cancel.
                changes = changes - changes[probabilities.argmax(axis=0), np.arange(changes.shape[1])]
                values = stride.weighted(probabilities * (changes - (probabilities * changes).sum(axis=0)))
            else:
                values = curvatures * changes
            stride.add_product(values, vector[:-1].reshape(theta.shape))
            sizes = np.minimum(np.abs(changes[curvatures > 0]), LARGEST_CHANGE)
            vector[-1] += np.square(np.square(np.square(sizes))).sum()
        yield None
    yield vector
