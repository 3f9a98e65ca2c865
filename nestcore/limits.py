"""Limits that more than one part of the system relies on."""

import math

import numpy as np

from nestcore.batch import Floats

MAX_WORKERS = 256
MAX_CHUNKS = 2**16
MAX_PARAMETERS = 2**25
"""Entries of θ, which is (features + 1) × outputs. θ travels as one message, so this bounds their size."""

MAX_MESSAGE_BYTES = 8 * MAX_PARAMETERS + 2**20

# Within the next three bounds no partial gradient can pass the fourth, so a result that does
# is the fault of the worker and never of the data or the optimiser.
MAX_FEATURE_VALUE = 1e100
MAX_ROW_WEIGHT = 1e50
MAX_COEFFICIENT = 1e100
MAX_RESULT_VALUE = 1e290


def within(array: Floats, limit: float) -> bool:
    """Whether every entry is a number of at most this size. One product settles all but extreme cases."""
    return math.sqrt(np.vdot(array, array)) <= limit or bool(np.abs(array).max() <= limit)
