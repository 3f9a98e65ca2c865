"""Parcels: JSON values that may hold arrays of numbers, as bytes. Whatever is malformed raises ProtocolError.

The bytes are the length of a JSON text in 8 bytes, that text, and the arrays that it refers to.
"""

import json
import math
from typing import Any, TypeAlias

import numpy as np

from nestcore.errors import ProtocolError
from nestcore.wire import data_pb2

Parcel: TypeAlias = dict[str, Any]

DATA_SERVICE = data_pb2.DESCRIPTOR.services_by_name["DataService"].full_name
_ARRAY = "\0array"
_DTYPES = {"<f8", "<f4", "<i8", "<i4", "<u8", "|u1", "|b1"}


def pack(parcel: Parcel) -> bytes:
    arrays = bytearray()

    def reference(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        array = value.astype(value.dtype.newbyteorder("<"), copy=False)
        entry = {_ARRAY: [array.dtype.str, array.shape, len(arrays)]}
        arrays.extend(array.tobytes())
        return entry

    text = json.dumps(parcel, default=reference, separators=(",", ":")).encode()
    return len(text).to_bytes(8, "little") + text + arrays


def unpack(data: bytes) -> Parcel:
    end = 8 + int.from_bytes(data[:8], "little")

    def resolve(value: dict[str, Any]) -> Any:
        if _ARRAY not in value:
            return value
        dtype, shape, offset = value[_ARRAY]
        if dtype not in _DTYPES or min(offset, *shape, 0) < 0:
            raise ValueError(dtype)
        return np.frombuffer(data, dtype, math.prod(shape), end + offset).reshape(shape).copy()

    try:
        parcel = json.loads(data[8:end], object_hook=resolve)
    except (ValueError, TypeError, OverflowError, RecursionError):
        parcel = None
    if not isinstance(parcel, dict):
        raise ProtocolError("bytes that are not a parcel")
    return parcel
