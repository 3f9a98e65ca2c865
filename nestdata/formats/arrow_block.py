"""A block over Arrow columns, for CSV and Parquet.

Values cross to NumPy as raw buffers, because `to_numpy`, `pa.array` and `pa.scalar` all import pandas where
it is installed, which takes longer than reading a small file.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestdata.encoding.spelling import MISSING_NUMBERS, tidy
from nestdata.formats.blocks import Block, Cells


def strings(texts: Sequence[str]) -> Any:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


_CELLS_PER_CALL = 2**15
_MISSING = strings(sorted(MISSING_NUMBERS))


def _values(array: Any, dtype: type[np.generic]) -> NDArray[Any]:
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def _flags(array: Any) -> NDArray[np.bool_]:
    return _values(array.cast(pa.uint8()), np.bool_)


def _floats(array: Any) -> Floats:
    values = _values(array.cast(pa.float64(), safe=False), np.float64)
    return np.where(_flags(array.is_null()), np.nan, values) if array.null_count else values


class ArrowBlock(Block):
    def __init__(self, columns: Sequence[Any], decimal: str | None, place: Callable[[int], str]) -> None:
        self.rows = len(columns[0])
        self._columns = columns
        self._decimal = decimal
        self._place = place

    def place(self, row: int) -> str:
        return self._place(row)

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        matrix = np.empty((self.rows, len(positions)), order="F")
        unread = []
        # The columns of a wide table are short, and are converted several to a call.
        step = max(1, _CELLS_PER_CALL // self.rows)
        for start in range(0, len(positions), step):
            columns = [self._columns[position] for position in positions[start : start + step]]
            alike = len(columns) > 1 and all(column.type == columns[0].type for column in columns)
            if alike and (values := self._as_numbers(pa.concat_arrays(columns))) is not None:
                matrix[:, start : start + step] = values.reshape(-1, self.rows).T
                continue
            for index, column in enumerate(columns, start):
                if (values := self._as_numbers(column)) is None:
                    unread.append(index)
                else:
                    matrix[:, index] = values
        return matrix, unread

    def _as_numbers(self, column: Any) -> Floats | None:
        kind = column.type
        if pa.types.is_string(kind):
            return self._parse(column)
        numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
        return _floats(column) if any(test(kind) for test in numeric) else None

    def _parse(self, column: Any) -> Floats | None:
        if self._decimal == ",":
            if pc.any(pc.match_substring(column, ".")).as_py():
                return None
            column = pc.replace_substring(column, ",", ".")
        try:
            # A failing cast builds a message for every bad cell, so a few cells go first.
            column.slice(0, 16).cast(pa.float64())
            return _floats(column)
        except pa.ArrowInvalid:
            column = pc.ascii_trim_whitespace(column)
        present = pc.invert(pc.is_in(column, value_set=_MISSING))
        values = np.full(len(column), np.nan)
        try:
            if len(column := column.filter(present)):
                column.slice(0, 16).cast(pa.float64())
                values[_flags(present)] = _floats(column)
        except pa.ArrowInvalid:
            return None
        return values

    def cells(self, position: int) -> Cells:
        column = self._columns[position]
        empty = (None, "nan") if pa.types.is_floating(column.type) else (None,)
        encoded = column.cast(pa.string()).dictionary_encode(null_encoding="encode")
        texts = ["" if text in empty else tidy(text) for text in encoded.dictionary.to_pylist()]
        return Cells(texts, _values(encoded.indices, np.int32))
