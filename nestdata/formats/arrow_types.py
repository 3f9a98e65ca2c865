"""What each Arrow type means: a number, a duration, text, or nothing that a model can use."""

import re
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from nestdata.formats.arrow_buffers import array_of, flags_of, strings, values_of

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_TICKS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
_PARQUET_INTERVAL = np.dtype([("months", "<u4"), ("days", "<u4"), ("milliseconds", "<u4")])
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_types = pa.types
_NUMBERS = {kind.id for kind in (pa.float64(), pa.float32(), pa.int64(), pa.int32(), pa.bool_())}
"""The usual ones are known at a glance, since each piece of a wide table asks about thousands of columns."""


class ValuesError(ValueError):
    """The type can be read, but not with these values. The message says why, and what to do."""


def _extension(kind: Any) -> str | None:
    return kind.extension_name if isinstance(kind, pa.BaseExtensionType) else None


def _value_type(kind: Any) -> Any:
    """Without its encodings. As Arrow specifies, an unknown extension stands for its storage."""
    if _types.is_dictionary(kind) or _types.is_run_end_encoded(kind):
        return _value_type(kind.value_type)
    return kind if _extension(kind) in (None, "arrow.opaque") else _value_type(kind.storage_type)


def is_text(kind: Any) -> bool:
    return bool(_types.is_string(kind) or _types.is_large_string(kind) or _types.is_string_view(kind))


def _is_binary(kind: Any) -> bool:
    tests = (_types.is_binary, _types.is_large_binary, _types.is_binary_view, _types.is_fixed_size_binary)
    return any(test(kind) for test in tests)


def is_number(kind: Any) -> bool:
    tests = (_types.is_floating, _types.is_integer, _types.is_decimal, _types.is_boolean)
    return kind.id in _NUMBERS or any(test(kind) for test in tests)


def is_duration(kind: Any) -> bool:
    if kind.id in _NUMBERS:
        return False
    kind = _value_type(kind)
    return bool(_types.is_duration(kind) or kind == pa.month_day_nano_interval())


def has_levels(kind: Any) -> bool:
    if kind.id in _NUMBERS:
        return False
    kind = _value_type(kind)
    tests = (is_text, _is_binary, _types.is_date, _types.is_time, _types.is_timestamp)
    return any(test(kind) for test in tests)


def is_readable(kind: Any) -> bool:
    if kind.id in _NUMBERS:
        return True
    values = _value_type(kind)
    return is_number(values) or has_levels(values) or is_duration(values) or _types.is_null(values)


def plain(column: Any) -> Any:
    """A readable column without extension or runs, and with intervals as durations."""
    kind = column.type
    if (extension := _extension(kind)) == "arrow.uuid":
        values = column.storage.to_pylist()
        return strings([str(uuid.UUID(bytes=value)) if value else "" for value in values])
    if extension:
        return column.storage.cast(pa.bool_()) if extension == "arrow.bool8" else plain(column.storage)
    if _types.is_run_end_encoded(kind):  # as a dictionary, a long value is not copied for each of its rows
        ends = values_of(column.run_ends, f"i{kind.run_end_type.byte_width}")
        runs = np.searchsorted(ends, np.arange(column.offset, column.offset + len(column)), "right")
        return pa.DictionaryArray.from_arrays(array_of(runs.astype(np.int64), pa.int64()), column.values)
    return _as_duration(column) if kind == pa.month_day_nano_interval() else column


def _as_duration(intervals: Any) -> Any:
    values = values_of(intervals, _INTERVAL)
    present = values[flags_of(intervals.is_valid())]
    if present["months"].any():
        raise ValuesError("its intervals count months, which have no fixed length; convert them to days")
    longest = np.abs(present["days"] + present["nanoseconds"] / 86_400e9).max(initial=0)
    if longest > 10**8:
        raise ValuesError("its intervals are too long; convert them to numbers")
    unit = "ns" if longest < 10**5 else "us"
    whole_days = values["days"].astype(np.int64) * 86_400 * TICKS_PER_SECOND[unit]
    ticks = whole_days + values["nanoseconds"] // (10**9 // TICKS_PER_SECOND[unit])
    return array_of(ticks, pa.duration(unit), intervals)


def from_parquet_intervals(column: Any) -> Any:
    """pyarrow hands Parquet's INTERVAL over as its 12 bytes."""
    stored, values = values_of(column, _PARQUET_INTERVAL), np.empty(len(column), _INTERVAL)
    values["months"], values["days"] = stored["months"], stored["days"]
    values["nanoseconds"] = stored["milliseconds"].astype(np.int64) * 10**6
    return array_of(values.view(np.uint8).reshape(-1, 16), pa.month_day_nano_interval(), column)


def encoded(column: Any) -> tuple[Any, NDArray[np.int32]]:
    """The values that occur, without any encoding, and the position of each row's among them."""
    column = plain(column)
    if not _types.is_dictionary(column.type):
        kind = column.type
        if _types.is_null(kind):
            return pa.nulls(1, pa.string()), np.zeros(len(column), np.int32)
        if _types.is_decimal(kind) or kind == pa.float16():  # pyarrow cannot hash all of these
            column = column.cast(pa.string() if _types.is_decimal(kind) else pa.float32())
        found = column.dictionary_encode(null_encoding="encode")
        return found.dictionary, values_of(found.indices, np.int32)
    found, values = column.indices.dictionary_encode(null_encoding="encode"), plain(column.dictionary)
    if _types.is_string_view(values.type) or _types.is_binary_view(values.type):  # nor can it take from these
        values = values.cast(pa.large_string() if is_text(values.type) else pa.large_binary())
    used, codes = values.take(found.dictionary), values_of(found.indices, np.int32)
    if not _types.is_dictionary(used.type):
        return used, codes
    values, inner = encoded(used)
    return values, inner[codes]


def texts_of(values: Any) -> list[str]:
    """An empty text stands for a missing value."""
    kind = values.type
    if _types.is_duration(kind):
        ticks = values.cast(pa.int64()).to_pylist()
        return ["" if count is None else f"{count} {_TICKS[kind.unit]}" for count in ticks]
    try:
        texts = (values if is_text(kind) else values.cast(pa.large_string())).to_pylist()
    except (pa.ArrowInvalid, UnicodeError):
        if not _types.is_timestamp(kind):
            raise ValuesError(f"its type is {kind}, and its bytes are not UTF-8 text; convert it") from None
        texts = values.cast(pa.timestamp(kind.unit)).cast(pa.string()).to_pylist()  # its zone is not known
    if _is_binary(kind) and _CONTROL.search("".join(filter(None, texts))):
        raise ValuesError(f"its type is {kind}, and its bytes are not text; convert it")
    empty = (None, "nan") if _types.is_floating(kind) else (None,)
    return ["" if text in empty else text for text in texts]


def text_bytes(column: Any) -> NDArray[np.int64] | int:
    """The length of each row's text."""
    kind = column.type
    if _extension(kind):
        return text_bytes(column.storage)
    if _types.is_run_end_encoded(kind):
        return text_bytes(plain(column))
    if _types.is_dictionary(kind):
        if isinstance(lengths := text_bytes(column.dictionary), int) or not len(lengths):
            return int(np.sum(lengths))
        lengths = lengths.take(values_of(column.indices.cast(pa.int64()), np.int64), mode="clip")
    elif _types.is_string_view(kind) or _types.is_binary_view(kind):
        lengths = values_of(column, np.dtype([("length", "i4"), ("rest", "V12")]))["length"].astype(np.int64)
    elif _types.is_fixed_size_binary(kind):
        return int(kind.byte_width)
    elif len(column) and (is_text(kind) or _is_binary(kind)):
        width = np.int32 if kind in (pa.string(), pa.binary()) else np.int64
        offsets = np.frombuffer(column.buffers()[1], width, column.offset + len(column) + 1)
        lengths = np.diff(offsets[column.offset :]).astype(np.int64)
    else:
        return 0
    return lengths * flags_of(column.is_valid()) if column.null_count else lengths


def first_row_past(columns: Sequence[Any], limit: int) -> int | None:
    """The first row whose texts are together longer than the limit."""
    if sum(column.get_total_buffer_size() for column in columns) <= limit:
        return None
    past = np.flatnonzero(np.asarray(sum(map(text_bytes, columns))) > limit)
    return int(past[0]) if len(past) else None
