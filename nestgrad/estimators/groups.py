"""The clusters and the folds of rows that an estimator is given."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import PredefinedSplit

from nestcore.errors import InputError
from nestdata.encoding.groups import Groups


def group_numbers(values: Any, rows: int, name: str) -> NDArray[np.int32]:
    """From 0, in the order of the values."""
    values = np.asarray(values)
    if values.shape != (rows,):
        raise InputError(f"{name} has shape {values.shape}, and X has {rows} rows")
    try:
        distinct, numbers = np.unique(values, return_inverse=True)
        is_complete = bool((distinct == distinct).all())
    except TypeError:  # None and pandas' NA cannot be sorted among other values
        is_complete = False
    if not is_complete:
        raise InputError(f"{name} needs a group for every row, and has missing values or mixes types")
    if len(distinct) < 2:
        raise InputError(f"{name} needs at least 2 groups, and has only {distinct[0]!r}")
    return numbers.astype(np.int32)


def folds_by(values: Any, rows: int, folds: int, seed: int) -> Any:
    """A splitter that deals the groups out as the command line does."""
    if folds < 2:
        raise InputError(f"cv must be at least 2, not {folds}")
    keys = group_numbers(values, rows, "fold_by").astype(np.int64)
    return PredefinedSplit(Groups.of([keys], "--fold-by").folds(keys, folds, seed))
