"""Parts over NumPy arrays, whether in memory or in a file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats, sparse_view
from nestcore.errors import InputError
from nestcore.wording import counted, quoted
from nestdata import limits
from nestdata.formats.blocks import Block, Cells, Part, check_width, numbered
from nestdata.spelling import tidy

NUMERIC_KINDS = "biuf"


class Array(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


def _text(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    elif isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] in ("W", "h", "m"):
        value = value.astype("m8[s]")
    return "" if value != value else tidy(str(value))


class _ArrayBlock(Block):
    """The columns of `matrix`, then the single columns in `extra`."""

    def __init__(self, source: str, start: int, matrix: NDArray[Any], extra: list[NDArray[Any]]) -> None:
        self.rows = len(matrix)
        self._source = source
        self._start = start
        self._matrix = matrix
        self._extra = extra

    def _column(self, position: int) -> NDArray[Any]:
        width = self._matrix.shape[1]
        return self._matrix[:, position] if position < width else self._extra[position - width].reshape(-1)

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        out = self.blank(len(positions))
        if self._matrix.dtype.kind in NUMERIC_KINDS and max(positions, default=0) < self._matrix.shape[1]:
            out[:] = self._matrix.take(positions, axis=1)
            return out, []
        unread = []
        for index, position in enumerate(positions):
            if (column := self._column(position)).dtype.kind in NUMERIC_KINDS:
                out[:, index] = column
            else:
                unread.append(index)
        return out, unread

    def cells(self, position: int) -> Cells:
        distinct, codes = np.unique(self._column(position), return_inverse=True)
        return Cells([_text(value) for value in distinct], codes)

    def place(self, row: int) -> str:
        return f"{self._source}, row {self._start + row + 1}"


def _check_extra(source: str, rows: int, extra: Mapping[str, Array]) -> None:
    for name, column in extra.items():
        if column.shape not in ((rows,), (rows, 1)) or column.dtype.names:
            raise InputError(
                f"{source} has {counted(rows, 'row')}, but {quoted(name)} has the shape {column.shape}; "
                "it must hold one value for each row"
            )


class DensePart(Part):
    def __init__(
        self, source: str, kind: str, table: Array, extra: Mapping[str, Array], names: Sequence[str] = ()
    ) -> None:
        """`table` is a matrix or a structured array. The first of `extra`, if any, is the label."""
        self._fields = table.dtype.names or ()
        nested = any(table.dtype[field].shape or table.dtype[field].names for field in self._fields)
        if len(table.shape) != (1 if self._fields else 2) or nested:
            raise InputError(f"{source} has the shape {table.shape}; save a matrix of rows × columns")
        width = len(self._fields) or table.shape[1]
        check_width(source, width)
        _check_extra(source, table.shape[0], extra)
        names = names or self._fields
        super().__init__(source, kind, [*(names or numbered(width)), *extra], named=bool(names))
        self.label = width if extra else None
        self._table = table
        self._extra = extra

    def blocks(self) -> Iterator[Block]:
        arrays = (self._table, *self._extra.values())
        row_bytes = sum(math.prod(array.shape[1:]) * array.dtype.itemsize for array in arrays)
        step = max(1, limits.BLOCK_CELLS // max(1, len(self.names), row_bytes // 16))
        for start in range(0, self._table.shape[0], step):
            rows = self._table[start : start + step]
            extra = [rows[field] for field in self._fields]
            extra += [column[start : start + step] for column in self._extra.values()]
            yield _ArrayBlock(self.source, start, np.empty((len(rows), 0)) if self._fields else rows, extra)


class SparsePart(Part):
    """A CSR matrix, given as its three arrays."""

    indexed = True
    index_base = 0

    def __init__(self, source: str, csr: Sequence[Array], width: int, extra: Mapping[str, Array]) -> None:
        super().__init__(source, "SciPy sparse matrix", list(extra), named=True)
        self._data, self._indices, self._offsets = csr
        self._rows = self._offsets.shape[0] - 1
        if width > limits.MAX_FEATURES:
            raise InputError(
                f"{source} has {width:,} features, and the limit is {limits.MAX_FEATURES:,}; use fewer"
            )
        _check_extra(source, self._rows, extra)
        self.label = 0 if extra else None
        self._width = width
        self._extra = extra

    def blocks(self) -> Iterator[Block]:
        start = 0
        while start < self._rows:
            offsets = self._offsets[start : start + 2**16 + 1].astype(np.int64)
            rows = max(1, int(np.searchsorted(offsets, offsets[0] + limits.BLOCK_CELLS, "right")) - 1)
            offsets = offsets[: rows + 1]
            if offsets[-1] - offsets[0] > limits.MAX_FEATURES:
                raise InputError(
                    f"{self.source}, row {start + 1} is past the limit of {limits.MAX_FEATURES:,} values; "
                    "save it after sum_duplicates()"
                )
            entries = slice(offsets[0], offsets[-1])
            data, indices = self._data[entries].astype(np.float64), self._indices[entries]
            whole = len(data) == len(indices) == offsets[-1] - offsets[0] and np.all(np.diff(offsets) >= 0)
            if not whole or np.any((indices < 0) | (indices >= self._width)):
                raise InputError(f"{self.source} is not a valid CSR matrix; save it again")
            extra = [column[start : start + rows] for column in self._extra.values()]
            block = _ArrayBlock(self.source, start, np.empty((rows, 0)), extra)
            offsets = (offsets - offsets[0]).astype(np.int32)
            block.sparse = sparse_view(data, indices.astype(np.int32), offsets, self._width)
            block.sparse.sum_duplicates()
            yield block
            start += rows
