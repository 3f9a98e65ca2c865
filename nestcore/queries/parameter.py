"""The first two derivatives of minus the log-likelihood, in the logarithm of a family's free parameter."""

from collections.abc import Iterator

import numpy as np

from nestcore.batch import Floats
from nestcore.losses.base import Family
from nestcore.losses.kernel import Kernel
from nestcore.messages import Query

QUERY = Query("parameter", 2, verified=True)
"""The stored parameter and its error rest on this sum."""


def answer(kernel: Kernel, theta: Floats, query: Query) -> Iterator[Floats | None]:
    assert isinstance(kernel.loss, Family)
    sums = np.zeros(2)
    for stride in kernel.strides(query):
        with np.errstate(all="ignore"):
            derivatives = kernel.loss.parameter_derivatives(stride.predictors(theta), stride.targets)
            sums += stride.weighted(derivatives).sum(axis=1)
        yield None
    yield sums
