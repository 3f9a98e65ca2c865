"""A block over Arrow columns, for every format that pyarrow parses."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestdata.formats.arrow_buffers import flags_of, strings, values_of
from nestdata.formats.arrow_types import TICKS_PER_SECOND, encoded, is_number, is_text, plain, texts_of
from nestdata.formats.blocks import Block, Cells
from nestdata.spelling import MISSING_NUMBERS, tidy

_FLOAT = pa.float64()
_TENSOR_TYPES = (_FLOAT, pa.float32(), pa.int64(), pa.int32())
_MISSING = strings(sorted(MISSING_NUMBERS))


def floats_of(array: Any) -> Floats:
    values = values_of(array if array.type == _FLOAT else array.cast(_FLOAT, safe=False), np.float64)
    return np.where(flags_of(array.is_null()), np.nan, values) if array.null_count else values


def _as_tensor(batch: Any) -> Floats:
    return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False).to_numpy())


def indices_of(column: Any) -> NDArray[np.int64]:
    """Of a dictionary column, with −1 for a null."""
    indices = values_of(column.indices.cast(pa.int64()), np.int64)
    return np.where(flags_of(column.indices.is_null()), -1, indices) if column.indices.null_count else indices


def with_indices(column: Any, indices: NDArray[Any]) -> Any:
    """Another column over the same dictionary."""
    buffer = pa.py_buffer(np.ascontiguousarray(indices, np.int32))
    chosen = pa.Array.from_buffers(pa.int32(), len(indices), [None, buffer])
    return pa.DictionaryArray.from_arrays(chosen, column.dictionary)


def _has_leading_zero(column: Any) -> bool:
    """Whether a cell of a column of strings begins like 05."""
    _, offsets, data = column.buffers()
    if data is None:
        return False
    bounds = np.frombuffer(offsets, np.int32, column.offset + len(column) + 1)[column.offset :]
    starts, characters = bounds[:-1][np.diff(bounds) > 1], np.frombuffer(data, np.uint8)
    seconds = characters[starts[characters[starts] == ord("0")] + 1]
    return bool(((seconds >= ord("0")) & (seconds <= ord("9"))).any())


class ArrowBlock(Block):
    def __init__(self, batch: Any, decimal: str | None) -> None:
        self.rows = batch.num_rows
        self._batch = batch
        self._decimal = decimal

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        # A wide table has many short columns, so neighbours of one type are converted in one call.
        kinds = (batch := self._batch.select(positions)).schema.types
        if {kind.id for kind in kinds} == {_FLOAT.id}:
            return _as_tensor(batch), []
        out, unread, run = self.blank(len(positions)), [], range(0)
        for kind, alike in groupby(kinds):
            run = range(run.stop, run.stop + len(list(alike)))
            if len(run) > 1 and (values := self._as_matrix(batch.select(run), kind)) is not None:
                out[:, run.start : run.stop] = values
                continue
            for index in run:
                if (values := self._as_numbers(batch.column(index))) is None:
                    unread.append(index)
                else:
                    out[:, index] = values
        return out, unread

    def _as_matrix(self, batch: Any, kind: Any) -> Floats | None:
        if kind in _TENSOR_TYPES:
            return _as_tensor(batch)
        if not (is_number(kind) or kind == pa.string()):
            return None
        values = self._as_numbers(pa.concat_arrays(batch.columns))
        return None if values is None else values.reshape(-1, self.rows).T

    def _as_numbers(self, column: Any) -> Floats | None:
        kind = (column := plain(column)).type
        if is_text(kind):
            # Views may share one long text, which would be copied for each of them.
            return self._parse(column.cast(pa.string())) if not pa.types.is_string_view(kind) else None
        if pa.types.is_duration(kind):
            return floats_of(column.cast(pa.int64())) / TICKS_PER_SECOND[kind.unit]
        return floats_of(column) if is_number(kind) else None

    def _parse(self, column: Any) -> Floats | None:
        """None for anything but plain numbers and gaps, and for what may be a code such as 007."""
        if _has_leading_zero(column):
            return None
        if self._decimal == ",":
            if pc.any(pc.match_substring(column, ".")).as_py():
                return None
            column = pc.replace_substring(column, ",", ".")
        try:
            # A failing cast builds a message for every bad cell, so a few cells go first.
            column.slice(0, 16).cast(pa.float64())
            return floats_of(column)
        except pa.ArrowInvalid:
            column = pc.ascii_trim_whitespace(column)
        if _has_leading_zero(column):
            return None
        present = pc.invert(pc.is_in(column, value_set=_MISSING))
        values = np.full(len(column), np.nan)
        try:
            if len(column := column.filter(present)):
                column.slice(0, 16).cast(pa.float64())
                values[flags_of(present)] = floats_of(column)
        except pa.ArrowInvalid:
            return None
        return values

    def cells(self, position: int) -> Cells:
        return arrow_cells(self._batch.column(position))


def arrow_cells(column: Any) -> Cells:
    """Only distinct values become text, so a long value that is often repeated costs no memory."""
    distinct, codes = encoded(column)
    return Cells([tidy(text) for text in texts_of(distinct)], codes)
