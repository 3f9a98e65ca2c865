import numpy as np
import pytest
from scipy import sparse

from nestcore.batch import Batch
from nestcore.chunks import (
    by_chunk,
    chunk_edges,
    decode_chunk,
    encode_segments,
    rows_between,
    segment_buffers,
    segments_of,
)
from nestcore.errors import ProtocolError
from nestcore.messages import Chunk
from nestcore.wire.data_codec import pack, unpack

X = np.arange(15.0).reshape(5, 3) % 4
LABELS = np.array([0, 1, 2, 1, 0], np.int32)


def content(*batches):
    return np.frombuffer(
        b"".join(piece for batch in batches for piece in encode_segments(batch, 3)), np.uint8
    )


def test_segments_come_back_as_views():
    nothing = sparse.csr_array((5, 3))
    data = content(
        Batch(X, LABELS), Batch(sparse.csr_array(X), LABELS, X[:, 0]).between(1, 4), Batch(nothing, LABELS)
    )
    dense, part, empty = decode_chunk(data, 3, 3)
    assert np.array_equal(dense.features, X)
    assert dense.weights is None
    assert np.array_equal(part.features.toarray(), X[1:4])
    assert (part.labels.tolist(), part.weights.tolist()) == ([1, 2, 1], [3, 2, 1])
    assert empty.features.nnz == 0
    assert np.shares_memory(dense.features, data)
    assert np.shares_memory(part.between(0, 1).features.data, data)


@pytest.mark.parametrize(("cut", "features", "classes"), [(-80, 3, 3), (None, 2, 3), (None, 3, 2)])
def test_a_shard_that_does_not_fit_is_refused(cut, features, classes):
    with pytest.raises(ProtocolError):
        decode_chunk(content(Batch(sparse.csr_array(X), LABELS))[:cut], features, classes)


def test_a_tall_batch_becomes_blocks_stored_by_columns():
    tall = np.random.default_rng(0).random((3000, 100))
    blocks = decode_chunk(content(Batch(tall, np.zeros(3000, np.int32))), 100, 3)
    assert len(blocks) > 1
    assert blocks[0].features.flags.f_contiguous
    assert np.array_equal(np.vstack([block.features for block in blocks]), tall)


@pytest.mark.parametrize(("rows", "chunks"), [(1, 1), (100, 100), (569, 256), (20_000, 1024), (10**12, 2048)])
def test_the_cut_is_even_and_as_fine_as_the_rows_allow(rows, chunks):
    sizes = np.diff(chunk_edges(rows))
    assert (len(sizes), sizes.sum()) == (chunks, rows)
    assert np.ptp(sizes) <= 1


def test_chunks_and_batches_are_cut_independently():
    batches = [Batch(X, LABELS).between(0, 3), Batch(X, LABELS).between(3, 5)]
    chunks = [Chunk("a", 0, 1), Chunk("b", 0, 3), Chunk("c", 0, 1)]
    labels = [[part.labels.tolist() for part in parts] for _, parts in by_chunk(chunks, batches)]
    assert labels == [[[0]], [[1, 2], [1]], [[0]]]
    assert [part.labels.tolist() for part in rows_between(batches, 2, 4)] == [[2], [1]]


def test_a_unpacked_carries_arrays_and_nothing_that_runs():
    unpacked = unpack(pack({"rows": np.int64(3), "parts": [{"x": X.T}, np.zeros(0, bool)]}))
    assert unpacked["rows"] == 3
    np.testing.assert_array_equal(unpacked["parts"][0]["x"], X.T)
    for damaged in (b"", pack({"x": X})[:-1], pack({"x": X}).replace(b"<f8", b"|O8")):
        with pytest.raises(ProtocolError):
            unpack(damaged)


@pytest.mark.parametrize("order", "CF")
def test_a_wide_batch_is_stored_whole_by_rows_so_that_the_kernels_blocks_are_contiguous(order):
    wide = np.random.default_rng(0).random((300, 1000)).copy(order)
    (segment,) = segments_of(Batch(wide, np.zeros(300, np.int32)), 2)
    (stored,) = decode_chunk(np.frombuffer(b"".join(segment_buffers(segment, 2)), np.uint8), 1000, 2)
    assert stored.features.flags.c_contiguous
    assert np.array_equal(stored.features, wide)
