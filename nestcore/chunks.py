"""The bytes of a chunk: a run of segments, one per block of the kernel, which a worker uses in place.

A segment is a header (rows, the layout, flags) and then little-endian arrays, each padded to
64 bytes: labels, any weights, offsets and folds, and the features. The layout is the number of entries of a
CSR matrix, or says that the block is dense, by rows or by columns.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, sparse_view
from nestcore.errors import ProtocolError
from nestcore.losses.kernel import blocks_of

ALIGNMENT = 64
_BY_ROWS, _BY_COLUMNS = -1, -2
_EXTRAS = {"weights": (1, "<f8"), "offsets": (2, "<f8"), "folds": (4, "<i4")}
"""Each optional array, its flag and its type. The first release knows only the weights."""
_TALL = 128
"""From this many rows a block is stored by columns, which BLAS streams from memory a fifth faster."""


def encode_segments(batch: Batch, classes: int) -> Iterator[bytes]:
    for block in blocks_of(batch, classes):
        yield b"".join(_pieces(block, classes))


def _pieces(batch: Batch, classes: int) -> Iterator[bytes | memoryview]:
    features = batch.features
    layout = len(features.data) if batch.is_sparse else _BY_COLUMNS if batch.rows >= _TALL else _BY_ROWS
    extras = {name: entry for name, entry in _EXTRAS.items() if getattr(batch, name) is not None}
    header = (batch.rows, layout, sum(flag for flag, _ in extras.values()))
    arrays: list[tuple[Any, str]] = [(header, "<i8"), (batch.labels, "<i4" if classes else "<f8")]
    arrays += [(getattr(batch, name), dtype) for name, (_, dtype) in extras.items()]
    if batch.is_sparse:
        arrays += [(features.data, "<f8"), (features.indices, "<i4"), (features.indptr, "<i4")]
    else:
        arrays.append((features.T if layout == _BY_COLUMNS else features, "<f8"))
    for values, dtype in arrays:
        array = np.ascontiguousarray(values, dtype).reshape(-1)
        yield array.view(np.uint8).data
        yield bytes(-array.nbytes % ALIGNMENT)


def allocate(size: int) -> NDArray[np.uint8]:
    """Room for a chunk, starting on a cache line."""
    room = np.empty(size + ALIGNMENT, np.uint8)
    start = -room.ctypes.data % ALIGNMENT
    return room[start : start + size]


def decode_chunk(content: NDArray[np.uint8], features: int, classes: int) -> list[Batch]:
    """Views of `content`. Indices are checked, since SciPy's products trust them."""
    position = 0

    def take(count: int, dtype: str) -> NDArray[Any]:
        nonlocal position
        size = count * np.dtype(dtype).itemsize
        if count < 0 or position + size > len(content):
            raise ProtocolError("a chunk that ends inside a segment")
        array = content[position : position + size].view(dtype)
        position += size + -size % ALIGNMENT
        return array

    batches = []
    while position < len(content):
        rows, layout, flags = map(int, take(3, "<i8"))
        labels = take(rows, "<i4" if classes else "<f8")
        extras = {name: take(rows, dtype) for name, (flag, dtype) in _EXTRAS.items() if flags & flag}
        valid = not classes or _all_below(labels, classes)
        if layout == _BY_ROWS:
            matrix = take(rows * features, "<f8").reshape(rows, features)
        elif layout == _BY_COLUMNS:
            matrix = take(rows * features, "<f8").reshape(features, rows).T
        else:
            data, indices, offsets = take(layout, "<f8"), take(layout, "<i4"), take(rows + 1, "<i4")
            ordered = offsets[0] == 0 and offsets[-1] == layout and (offsets[1:] >= offsets[:-1]).all()
            valid = valid and bool(ordered) and _all_below(indices, features)
            matrix = sparse_view(data, indices, offsets, features)
        if not valid:
            raise ProtocolError("a chunk with a label or an index out of range")
        batches.append(Batch(matrix, labels, **extras))
    return batches


def _all_below(values: NDArray[Any], limit: int) -> bool:
    return not len(values) or bool(values.min() >= 0 and values.max() < limit)
