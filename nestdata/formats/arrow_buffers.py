"""Between Arrow and NumPy.

Values cross as raw buffers, because `to_numpy`, `pa.array` and `pa.scalar` all import pandas where it is
installed, which takes longer than reading a small file.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def strings(texts: Sequence[str]) -> Any:
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def values_of(array: Any, dtype: Any) -> NDArray[Any]:
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def flags_of(array: Any) -> NDArray[np.bool_]:
    return values_of(array.cast(pa.uint8()), np.bool_)


def array_of(values: NDArray[Any], kind: Any, nulls_of: Any = None) -> Any:
    """It has a null wherever the array `nulls_of` has."""
    has_nulls = nulls_of is not None and nulls_of.null_count
    valid = pa.py_buffer(np.packbits(flags_of(nulls_of.is_valid()), bitorder="little")) if has_nulls else None
    return pa.Array.from_buffers(kind, len(values), [valid, pa.py_buffer(values)])


def batch_of(columns: Sequence[Any]) -> Any:
    """A record batch whose columns are known by their positions."""
    return pa.RecordBatch.from_arrays(columns, [""] * len(columns))
