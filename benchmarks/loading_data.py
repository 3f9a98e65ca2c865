"""Seeded inputs that are no tables: an array, and a LIBSVM file."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.tables import CORRELATION, cached
from nestcore.batch import Floats

SPARSE_FEATURES, SPARSE_ENTRIES = 100_000, 40


def correlated(rows: int, features: int, seed: int = 0) -> tuple[Floats, NDArray[np.int8]]:
    """Normal columns, each correlated with the one before, and labels from a logistic model."""
    random = np.random.default_rng([1, seed])
    columns = random.standard_normal((features, rows))
    for index in range(1, features):
        columns[index] *= (1 - CORRELATION**2) ** 0.5
        columns[index] += CORRELATION * columns[index - 1]
    truth = np.random.default_rng(0).standard_normal(features) / features**0.5
    return columns.T, (truth @ columns > random.logistic(size=rows)).astype(np.int8)


def libsvm_file(rows: int) -> Path:
    """Each row has one entry in each of 40 ranges of columns, whose first columns are the most common."""

    def write(path: Path) -> None:
        from scipy.sparse import csr_matrix
        from sklearn.datasets import dump_svmlight_file

        random, stride = np.random.default_rng(0), SPARSE_FEATURES // SPARSE_ENTRIES
        indices = (stride * random.random((rows, SPARSE_ENTRIES)) ** 3).astype(np.int32)
        indices += np.arange(SPARSE_ENTRIES, dtype=np.int32) * stride
        indices[0, -1] = SPARSE_FEATURES - 1
        values = random.integers(1, 1000, indices.size) / 1024
        arrays: Any = values, indices.ravel(), np.arange(rows + 1, dtype=np.int32) * SPARSE_ENTRIES
        X = csr_matrix(arrays, (rows, SPARSE_FEATURES))
        y = X @ random.standard_normal(SPARSE_FEATURES) / 2 > random.logistic(size=rows)
        dump_svmlight_file(X, y.astype(int), str(path), zero_based=False)

    return cached(f"{rows}x{SPARSE_FEATURES}.libsvm", write)
