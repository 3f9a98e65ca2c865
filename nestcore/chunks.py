"""Chunks, which are ranges of rows, and segments, which are the bytes of rows in a file or on the wire.

The two are cut independently, so that fine chunks do not make the kernel's blocks small.

A segment is a header (rows, the layout, flags) and then little-endian arrays, each padded to
64 bytes: labels, any weights, offsets, folds and clusters, and the features. The layout is the number of
entries of a CSR matrix, or says that the block is dense, by rows or by columns, or coded. A worker uses
segments in place.

Coded features are the counts of numeric and of text columns; the feature of each numeric one; each text
column's first feature, its number of levels and whether it has factors; the numbers by columns; and each text
column's codes and any factors. A code takes 1, 2 or 4 bytes, by the number of levels.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Matrix, sparse_view
from nestcore.errors import ProtocolError
from nestcore.losses.kernel import BLOCK_BYTES, blocks_of
from nestcore.matrices.coded import CodedMatrix, Codes, code_type
from nestcore.messages import Chunk

Buffers: TypeAlias = list[bytes | memoryview]

ALIGNMENT = 64
FEWEST_CHUNKS, MOST_CHUNKS = 256, 2048
"""One for each worker of the largest cluster, and eight."""
_ROWS_PER_CHUNK = 16
_BY_ROWS, _BY_COLUMNS, _CODED = -1, -2, -3
_EXTRAS = {"weights": (1, "<f8"), "offsets": (2, "<f8"), "folds": (4, "<i4"), "clusters": (8, "<i4")}
"""Each optional array, its flag and its type. The first release knows only the weights."""
_TALL = 128
"""From this many rows a block is stored by columns, which BLAS streams from memory a fifth faster."""
_WIDEST_BY_COLUMNS = BLOCK_BYTES // 8 // _TALL
"""With more columns, no block of the kernel is that tall."""
_LONG_COLUMN = 512
_CACHED_VALUES = 2**15


def chunk_edges(rows: int, most: int = MOST_CHUNKS) -> NDArray[np.int64]:
    """The first row of each chunk, and then `rows`. A power of two of them divides most clusters evenly."""
    count = FEWEST_CHUNKS
    while 2 * count * _ROWS_PER_CHUNK <= rows:
        count *= 2
    count = max(1, min(count, most, rows))
    return np.arange(count + 1, dtype=np.int64) * rows // count


def rows_between(batches: Iterable[Batch], start: int, stop: int) -> Iterator[Batch]:
    """Rows start…stop−1, as views."""
    for batch in batches:
        if start <= 0 and batch.rows <= stop:
            yield batch
        elif max(start, 0) < min(stop, batch.rows):
            yield batch.between(max(start, 0), stop)
        start, stop = start - batch.rows, stop - batch.rows
        if stop <= 0:
            return


def by_chunk(chunks: Sequence[Chunk], batches: Sequence[Batch]) -> list[tuple[Chunk, list[Batch]]]:
    """Each chunk with views of its own rows, given the rows of all of them in order."""
    remaining, used = list(reversed(batches)), 0
    result = []
    for chunk in chunks:
        parts, wanted = [], chunk.rows
        while wanted:
            parts.append(part := remaining[-1].between(used, used + wanted))
            used, wanted = used + part.rows, wanted - part.rows
            if used == remaining[-1].rows:
                remaining.pop()
                used = 0
        result.append((chunk, parts))
    return result


def segments_of(batch: Batch, classes: int) -> Iterator[Batch]:
    """The batch, cut and laid out as it is stored.

    The kernel cuts its own blocks as views. That costs nothing if they are sparse, stored by rows, or their
    columns are long, and then the batch stays whole, which saves many small calls.
    """
    blocks = blocks_of(batch, classes)
    if (first := next(blocks, None)) is not None:
        is_wide = isinstance(batch.features, np.ndarray) and batch.features.shape[1] > _WIDEST_BY_COLUMNS
        stays_whole = batch.is_sparse or is_wide or first.rows >= _LONG_COLUMN
        yield from map(contiguous, [batch] if stays_whole else [first, *blocks])


def _is_by_columns(matrix: NDArray[Any]) -> bool:
    return len(matrix) >= _TALL and matrix.shape[1] <= _WIDEST_BY_COLUMNS


def contiguous(batch: Batch) -> Batch:
    """Dense features as float64 in the layout of a segment, copied only if they are not."""
    if not isinstance(matrix := batch.features, np.ndarray):
        return batch
    order: Any = "F" if _is_by_columns(matrix) else "C"
    if matrix.dtype == np.float64 and matrix.flags[order]:
        return batch
    features = np.empty(matrix.shape, order=order)
    # Transposing is several times faster within the cache.
    source, target = (matrix, features) if matrix.flags.c_contiguous else (matrix.T, features.T)
    step = max(1, _CACHED_VALUES // max(1, source.shape[1]))
    for start in range(0, len(source), step):
        target[start : start + step] = source[start : start + step]
    return replace(batch, features=features)


def segment_buffers(segment: Batch, classes: int) -> Buffers:
    """The bytes of one segment: each array, and then its padding."""
    layout, feature_arrays = _laid_out(segment.features)
    extras = {name: entry for name, entry in _EXTRAS.items() if getattr(segment, name) is not None}
    header = (segment.rows, layout, sum(flag for flag, _ in extras.values()))
    arrays: list[tuple[Any, str]] = [(header, "<i8"), (segment.labels, "<i4" if classes else "<f8")]
    arrays += [(getattr(segment, name), dtype) for name, (_, dtype) in extras.items()]
    buffers: Buffers = []
    for values, dtype in arrays + feature_arrays:
        array = np.ascontiguousarray(values, dtype).reshape(-1)
        buffers += [array.view(np.uint8).data, bytes(-array.nbytes % ALIGNMENT)]
    return buffers


def _laid_out(features: Matrix) -> tuple[int, list[tuple[Any, Any]]]:
    """The layout, and the arrays with their types."""
    if isinstance(features, np.ndarray):
        by_columns = _is_by_columns(features)
        return _BY_COLUMNS if by_columns else _BY_ROWS, [(features.T if by_columns else features, "<f8")]
    if not isinstance(features, CodedMatrix):
        return len(features.data), [
            (features.data, "<f8"),
            (features.indices, "<i4"),
            (features.indptr, "<i4"),
        ]
    texts = features.texts
    arrays: list[tuple[Any, Any]] = [
        ((len(features.number_features), len(texts)), "<i4"),
        (features.number_features, "<i4"),
        ([(text.features.start, len(text.features), text.factors is not None) for text in texts], "<i4"),
        (features.numbers.T, "<f8"),
    ]
    for text in texts:
        arrays.append((text.codes, code_type(len(text.features))))
        arrays += [] if text.factors is None else [(text.factors, "<f8")]
    return _CODED, arrays


def encode_segments(batch: Batch, classes: int, codes: bool = False) -> Iterator[bytes]:
    """For the wire: a segment for each block of the kernel, as the first release's workers need them.

    Without `codes`, the rows are as the releases before codes understand them.
    """
    if codes and isinstance(batch.features, CodedMatrix):
        yield b"".join(segment_buffers(batch, classes))
        return
    for segment in blocks_of(without_codes(batch), classes):
        yield b"".join(segment_buffers(segment, classes))


def without_codes(batch: Batch) -> Batch:
    features = batch.features
    return (
        replace(batch, features=features.one_hot().features) if isinstance(features, CodedMatrix) else batch
    )


def allocate(size: int) -> NDArray[np.uint8]:
    """Room for segments, starting on a cache line."""
    room = np.empty(size + ALIGNMENT, np.uint8)
    start = -room.ctypes.data % ALIGNMENT
    return room[start : start + size]


def decode_chunk(content: NDArray[np.uint8], features: int, classes: int) -> list[Batch]:
    """Views of `content`. Indices and codes are checked, since the products trust them."""
    position = 0

    def take(count: int, dtype: Any) -> NDArray[Any]:
        nonlocal position
        size = count * np.dtype(dtype).itemsize
        if count < 0 or position + size > len(content):
            raise ProtocolError("a chunk that ends inside a segment")
        array: NDArray[Any] = content[position : position + size].view(dtype)
        position += size + -size % ALIGNMENT
        return array

    batches = []
    while position < len(content):
        rows, layout, flags = map(int, take(3, "<i8"))
        labels = take(rows, "<i4" if classes else "<f8")
        extras = {name: take(rows, dtype) for name, (flag, dtype) in _EXTRAS.items() if flags & flag}
        valid = not classes or _all_below(labels, classes)
        matrix: Matrix
        if layout == _BY_ROWS:
            matrix = take(rows * features, "<f8").reshape(rows, features)
        elif layout == _BY_COLUMNS:
            matrix = take(rows * features, "<f8").reshape(features, rows).T
        elif layout == _CODED:
            matrix = _decode_coded(take, rows, features)
        else:
            data, indices, offsets = take(layout, "<f8"), take(layout, "<i4"), take(rows + 1, "<i4")
            ordered = offsets[0] == 0 and offsets[-1] == layout and (offsets[1:] >= offsets[:-1]).all()
            valid = valid and bool(ordered) and _all_below(indices, features)
            matrix = sparse_view(data, indices, offsets, features)
        if not valid:
            raise ProtocolError("a chunk with a label or an index out of range")
        batches.append(Batch(matrix, labels, **extras))
    return batches


def _decode_coded(take: Callable[[int, Any], NDArray[Any]], rows: int, width: int) -> CodedMatrix:
    numeric, text_columns = take(2, "<i4").tolist()
    number_features = take(numeric, "<i4").astype(np.intp)
    columns = take(3 * text_columns, "<i4").reshape(-1, 3).tolist()
    numbers, texts = take(rows * numeric, "<f8").reshape(numeric, rows).T, []
    valid = _all_below(number_features, width)
    for start, levels, has_factors in columns:
        codes = take(rows, code_type(levels))
        valid = valid and 0 <= start <= width - levels and _all_below(codes, levels)
        texts.append(Codes(codes, range(start, start + levels), take(rows, "<f8") if has_factors else None))
    if not valid:
        raise ProtocolError("a chunk with a code or a column out of range")
    return CodedMatrix(numbers, number_features, tuple(texts), width)


def _all_below(values: NDArray[Any], limit: int) -> bool:
    return not len(values) or bool(values.min() >= 0 and values.max() < limit)
