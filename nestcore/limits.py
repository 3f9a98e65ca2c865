"""Limits that more than one part of the system relies on."""

import math
from collections import deque

import numpy as np

from nestcore.batch import Floats

MAX_WORKERS = 256
MAX_CHUNKS = 2**16
MAX_PARAMETERS = 2**25
"""Entries of θ, which is (features + 1) × outputs. θ travels as one message, so this bounds their size."""

MAX_MESSAGE_BYTES = 8 * MAX_PARAMETERS + 2**20

# Within the next three bounds no partial gradient of the log loss can pass the fourth. Any other answer
# that does is reported as an overflow, so that decoding never overflows.
MAX_FEATURE_VALUE = 1e100
MAX_ROW_WEIGHT = 1e50
MAX_COEFFICIENT = 1e100
MAX_RESULT_VALUE = 1e290


def within(array: Floats, limit: float) -> bool:
    """Whether every entry is a number of at most this size. One product settles all but extreme cases."""
    return math.sqrt(np.vdot(array, array)) <= limit or bool(np.abs(array).max() <= limit)


class Strikes:
    """Counts faults and forgets them after a while, so that a run of days does not die of rare ones."""

    def __init__(self, most: int, memory_s: float = 600.0) -> None:
        self._times: deque[float] = deque(maxlen=most)
        self._memory_s = memory_s

    def out(self, now: float) -> bool:
        """Count one more, and say whether that makes too many."""
        self._times.append(now)
        return len(self._times) == self._times.maxlen and now - self._times[0] < self._memory_s
