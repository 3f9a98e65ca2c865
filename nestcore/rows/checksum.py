"""A checksum that is a sum over rows, so it does not depend on how they were cut, read or laid out.

Each row is hashed together with its position, and the hashes are added modulo 2⁶⁴. It guards against a
mix-up or a file that changed, not against an adversary. Checkpoints store it, so it must never change.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Matrix
from nestcore.errors import InputError
from nestcore.matrices import CodedMatrix

Hashes: TypeAlias = NDArray[np.uint64]

_CACHED_VALUES = 2**20


def row_hashes(batch: Batch, first_row: int) -> Hashes:
    hashes = _feature_sums(batch.features)
    hashes += _mixed(np.arange(first_row + 1, first_row + 1 + batch.rows, dtype=np.uint64))
    for kind, values in enumerate((batch.labels, batch.weights, batch.offsets, batch.folds, batch.clusters)):
        if values is not None:
            hashes += _folded(values) * np.uint64(0xD1342543DE82EF95 + 2 * kind)
            hashes = _mixed(hashes)
    return hashes


def checksum(batches: Iterable[Batch], first_row: int) -> int:
    total = 0
    for batch in batches:
        total += int(row_hashes(batch, first_row).sum())
        first_row += batch.rows
    return total % 2**64


def chunk_key(first_row: int, form: str, total: int) -> str:
    """`form` tells apart equal numbers that are held in different types."""
    return f"{first_row:x}.{form}.{total:016x}"


def checksum_of_keys(keys: Iterable[str]) -> int:
    """What `checksum` must give for the rows of these chunks."""
    return sum(int(key.rpartition(".")[2], 16) for key in keys) % 2**64


def rows_changed(source: str) -> InputError:
    return InputError(
        f"{source} changed during the run, and no longer holds the rows that were scanned; "
        "run again when nothing writes to it"
    )


def _feature_sums(matrix: Matrix) -> Hashes:
    if isinstance(matrix, np.ndarray):
        return _dense_sums(matrix, np.arange(matrix.shape[1]))
    if isinstance(matrix, CodedMatrix):
        return _coded_sums(matrix)
    if matrix.shape[1] < len(matrix.data):
        keys = _column_keys(np.arange(matrix.shape[1])).take(matrix.indices)
    else:
        keys = _column_keys(matrix.indices)
    running = np.zeros(len(matrix.data) + 1, np.uint64)
    np.cumsum(_folded(matrix.data) * keys, out=running[1:])
    return np.asarray(np.diff(running[matrix.indptr]))


def _dense_sums(matrix: NDArray[Any], features: NDArray[np.intp]) -> Hashes:
    keys = _column_keys(features)
    sums, step = np.zeros(len(matrix), np.uint64), max(1, _CACHED_VALUES // len(matrix))
    for start in range(0, len(keys), step):
        sums += np.einsum("ij,j->i", _folded(matrix[:, start : start + step]), keys[start : start + step])
    return sums


def _coded_sums(matrix: CodedMatrix) -> Hashes:
    """Those of the one-hot rows. If these are sparse they leave −0 out, which adding 0 does too."""
    zero = 0.0 if matrix.is_mostly_zeros else -0.0
    sums = _dense_sums(matrix.numbers + zero, matrix.number_features)
    keys_of_ones = np.zeros(len(sums), np.uint64)
    for text in matrix.texts:
        if len(text.features) < len(sums):
            keys = _column_keys(np.arange(text.features.start, text.features.stop)).take(text.codes)
        else:
            keys = _column_keys(text.positions())
        if text.factors is None:
            keys_of_ones += keys
        else:
            sums += keys * _folded(text.factors + zero)
    return sums + keys_of_ones * _folded(np.ones(1))


def _folded(values: NDArray[Any]) -> Hashes:
    """A product carries bits only upwards, so without this two changes of sign would cancel."""
    bits = np.asarray(values, np.float64).view(np.uint64)
    folded = bits >> np.uint64(32)
    folded ^= bits
    return folded


def _column_keys(columns: NDArray[Any]) -> Hashes:
    return _mixed(~columns.astype(np.uint64)) | np.uint64(1)


def _mixed(values: Hashes) -> Hashes:
    """The last steps of SplitMix64, after which every bit depends on all others."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))
