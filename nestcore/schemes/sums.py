"""Weighted sums of answers, which may be too large to copy lightly."""

from collections.abc import Sequence

import numpy as np

from nestcore.batch import Floats

_BLOCK = 2**16


def weighted_sum(weights: Sequence[float], vectors: Sequence[Floats]) -> Floats:
    """Takes no memory but that of the sum and one block."""
    total: Floats = np.multiply(vectors[0], weights[0])
    for weight, vector in zip(weights[1:], vectors[1:], strict=True):
        if weight == 1:
            total += vector
        else:
            for start in range(0, len(total), _BLOCK):
                total[start : start + _BLOCK] += weight * vector[start : start + _BLOCK]
    return total
