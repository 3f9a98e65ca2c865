"""Spark's vectors: structs of a type (0 for sparse, 1 for dense), a size, indices and values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from nestcore.batch import Matrix, sparse_view
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata import limits
from nestdata.formats.arrow_block import floats_of

MOST_AS_COLUMNS = 512


def is_vector(kind: Any) -> bool:
    if not pa.types.is_struct(kind) or sorted(field.name for field in kind) != _FIELDS:
        return False
    lists = [kind[name].type for name in ("indices", "values")]
    if not all(pa.types.is_list(each) or pa.types.is_large_list(each) or each == pa.null() for each in lists):
        return False
    entries = [kind["type"].type, kind["size"].type, *(getattr(each, "value_type", each) for each in lists)]
    return all(
        pa.types.is_integer(each) or pa.types.is_floating(each) or each == pa.null() for each in entries
    )


_FIELDS = ["indices", "size", "type", "values"]


def _integers(array: Any) -> NDArray[np.int64]:
    """-1 where there is none."""
    return np.clip(np.nan_to_num(floats_of(array), nan=-1), -1, 2**40).astype(np.int64)


def _fields(column: Any) -> dict[str, Any]:
    fields = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    return fields | {name: fields[name].cast(pa.large_list(pa.float64())) for name in ("indices", "values")}


def _lengths(lists: Any) -> NDArray[np.int64]:
    return np.maximum(_integers(lists.value_lengths()), 0)


def _sizes(fields: dict[str, Any]) -> NDArray[np.int64]:
    """-1 for a row without a vector."""
    kinds = _integers(fields["type"])
    return np.select([kinds == 1, kinds == 0], [_lengths(fields["values"]), _integers(fields["size"])], -1)


def size_of(column: Any, source: str, name: str) -> int:
    sizes = _sizes(_fields(column))
    size = int(sizes[(sizes >= 0).argmax()])
    if not 0 < size <= limits.MAX_FEATURES:
        raise InputError(
            f"{source}, column {quoted(name)}: its first vectors are missing, empty or past the limit of "
            f"{limits.MAX_FEATURES:,} features; remove those rows or the column"
        )
    return size


def as_matrix(column: Any, size: int, name: str, place: Callable[[int], str]) -> Matrix:
    def refuse(rows: NDArray[Any], problem: str) -> None:
        if len(rows):
            raise InputError(f"{place(int(rows[0]))}, column {quoted(name)}: {problem}; correct the row")

    fields = _fields(column)
    sizes, counts = _sizes(fields), _lengths(fields["values"])
    absent = (sizes < 0) & (counts == 0)
    if size > MOST_AS_COLUMNS:
        refuse(np.flatnonzero(absent), "the vector is missing")
    refuse(np.flatnonzero((sizes != size) & ~absent), f"the vector's size is not {size:,}, as the first's is")
    is_sparse = _integers(fields["type"]) == 0
    uneven = _lengths(fields["indices"]) != counts * is_sparse
    refuse(np.flatnonzero(uneven), "the vector's indices and values differ in number")
    offsets, rows = np.concatenate([[0], counts.cumsum()]), np.repeat(np.arange(len(counts)), counts)
    indices = np.arange(len(rows)) - offsets[rows]
    indices[is_sparse[rows]] = _integers(fields["indices"].flatten())
    unsorted = (np.diff(indices, prepend=-1) <= 0) & (np.diff(rows, prepend=-1) == 0)
    refuse(
        rows[(indices < 0) | (indices >= size) | unsorted], "the vector's indices are out of order or range"
    )
    values = floats_of(fields["values"].flatten()).copy()
    return sparse_view(values, indices.astype(np.int32), offsets.astype(np.int32), size)


def as_columns(matrix: Matrix, column: Any) -> list[Any]:
    """A row without a vector has no value in any."""
    dense = matrix.toarray(order="F")
    dense[_sizes(_fields(column)) < 0] = np.nan
    return [pa.Array.from_buffers(pa.float64(), len(dense), [None, pa.py_buffer(each)]) for each in dense.T]
