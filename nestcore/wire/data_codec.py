"""The typed values of loading, as bytes. Whatever does not fit the expected type raises ProtocolError.

The bytes are the length of a JSON text in 8 bytes, that text, and the arrays of numbers that it refers to.
A dataclass is an object with its fields. Any other class needs an entry in `CONVERTERS`.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

from nestcore.errors import ProtocolError
from nestcore.moments import Moments
from nestcore.wire import data_pb2

Value = TypeVar("Value")

DATA_SERVICE = data_pb2.DESCRIPTOR.services_by_name["DataService"].full_name
SCAN_FORMAT = 3
"""Of the passes that workers run and of a stored scan. Both sides must have the same, to read cells alike."""
CONVERTERS: dict[type, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    Moments: (Moments.to_array, Moments.from_array)
}
"""To JSON values and arrays, and back."""
_ARRAY = "\0array"
_DTYPES = {"<f8", "<f4", "<i8", "<i4", "<u8", "<u4", "<u2", "|u1", "|b1"}
_MALFORMED = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError, MemoryError
_field_types = cache(get_type_hints)


def pack(value: object) -> bytes:
    arrays = bytearray()

    def plain(value: Any) -> Any:
        if type(value) in CONVERTERS:
            return CONVERTERS[type(value)][0](value)
        if is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in fields(value)}
        if isinstance(value, np.generic):
            return value.item()
        array = value.astype(value.dtype.newbyteorder("<"), copy=False)
        entry = {_ARRAY: [array.dtype.str, array.shape, len(arrays)]}
        arrays.extend(array.tobytes())
        return entry

    text = json.dumps(value, default=plain, separators=(",", ":")).encode()
    return len(text).to_bytes(8, "little") + text + arrays


def unpack(data: bytes, kind: Any = dict[str, Any]) -> Any:
    end = 8 + int.from_bytes(data[:8], "little")

    def resolve(value: dict[str, Any]) -> Any:
        if _ARRAY not in value:
            return value
        dtype, shape, offset = value[_ARRAY]
        if dtype not in _DTYPES or min(offset, *shape, 0) < 0:
            raise ValueError(dtype)
        return np.frombuffer(data, dtype, math.prod(shape), end + offset).reshape(shape).copy()

    try:
        plain = json.loads(data[8:end], object_hook=resolve)
    except _MALFORMED:
        raise ProtocolError("bytes that are not JSON with arrays") from None
    return restore(plain, kind)


def restore(plain: Any, kind: type[Value]) -> Value:
    """From JSON values and arrays."""
    try:
        value: Value = _restore(plain, kind)
    except _MALFORMED as error:
        raise ProtocolError(f"a malformed value ({error})") from None
    return value


def _restore(plain: Any, kind: Any) -> Any:
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if kind is Any or (origin in (bool, int, float, str, NoneType) and type(plain) is origin):
        return plain
    if origin is float and type(plain) is int:
        return float(plain)
    if origin in CONVERTERS:
        return CONVERTERS[origin][1](plain)
    if origin in (Union, UnionType):
        return _first_fit(plain, inner)
    if hasattr(origin, "__value__"):  # a type alias, as NDArray may be
        return _restore(plain, origin.__value__[inner] if inner else origin.__value__)
    if origin is np.ndarray:
        (scalar,) = get_args(inner[1])
        if isinstance(plain, np.ndarray) and scalar in (Any, plain.dtype.type):
            return plain
    elif issubclass(origin, Enum):
        return origin(plain)
    elif isinstance(plain, dict) and is_dataclass(origin):
        types = _field_types(cast(type, origin))
        return kind(**{name: _restore(value, types[name]) for name, value in plain.items()})
    elif isinstance(plain, dict) and issubclass(origin, Mapping):
        entries = {key: _restore(value, inner[1] if inner[1:] else int) for key, value in plain.items()}
        return entries if origin is Mapping else origin(entries)
    elif isinstance(plain, list) and inner and not issubclass(origin, Mapping):
        is_ready = inner[0] in (int, str) and {*map(type, plain)} <= {inner[0]}  # levels come by the million
        items = plain if is_ready else [_restore(item, inner[0]) for item in plain]
        return tuple(items) if origin is tuple else items
    raise TypeError(f"{type(plain).__name__} in place of {origin.__name__}")


def _first_fit(plain: Any, kinds: tuple[Any, ...]) -> Any:
    for kind in kinds[:-1]:
        try:
            return _restore(plain, kind)
        except _MALFORMED:
            continue
    return _restore(plain, kinds[-1])
