"""Rows over gRPC, between the real service and a worker's store."""

import dataclasses

import grpc
import numpy as np
import pytest

from nestcore.messages import Chunk, Problem
from nestgrad.mainnode.loading import service
from nestgrad.mainnode.loading.arrays import load_arrays
from nestgrad.worker.sources.base import DamagedShardError
from nestgrad.worker.store import ChunkStore
from tests.mainnode.loading.rig import table_of

X, LABELS = np.random.default_rng(0).random((3000, 100)), np.arange(3000) % 2
EXPECTED = np.c_[X, LABELS]


@pytest.fixture
def dataset(rig):
    with load_arrays(X, LABELS, 2, rig.server.data) as dataset, dataset.offered(rig.server.data):
        yield dataset


def mangle_frames(monkeypatch, mangle):
    frames = service._Offer.frames
    monkeypatch.setattr(service._Offer, "frames", lambda *arguments: mangle(frames(*arguments)))


def test_a_download_that_breaks_off_goes_on_where_it_stopped(rig, dataset, monkeypatch):
    def break_off(frames):
        yield from (next(frames) for _ in range(5))
        raise ConnectionError

    store = ChunkStore()
    mangle_frames(monkeypatch, break_off)
    with pytest.raises(grpc.aio.AioRpcError):
        rig.rows(store, dataset)
    monkeypatch.undo()
    np.testing.assert_array_equal(rig.rows(store, dataset), EXPECTED)
    assert rig.server.data.bytes_served < 1.01 * dataset.size


def test_what_is_kept_is_not_fetched_again_when_the_cluster_changes_size(rig, dataset):
    store = ChunkStore()
    rig.rows(store, dataset, slice(128))
    store.keep([chunk.key for chunk in dataset.chunks[64:192]])
    before = rig.server.data.bytes_served
    np.testing.assert_array_equal(rig.rows(store, dataset, slice(64, 192)), EXPECTED[750:2250])
    assert rig.server.data.bytes_served - before == pytest.approx(dataset.size / 4, rel=0.01)
    assert len(store.keys) == 128


@pytest.mark.parametrize("whole_shards", [False, True])
@pytest.mark.parametrize(
    "mangle",
    [
        lambda frames: (frame[:-1] + b"!" for frame in frames),
        lambda frames: iter(list(frames)[:-1]),
        lambda frames: iter(2 * list(frames)),
    ],
    ids=["changed", "short", "long"],
)
def test_damaged_rows_are_refused(rig, dataset, monkeypatch, mangle, whole_shards):
    chunks = dataset.chunks
    if whole_shards:
        chunks = [Chunk(shard.digest, shard.size) for shard in rig.call(rig.server.data.as_shards([chunks]))]

    def load():
        return table_of(rig.call(ChunkStore().load_rows(chunks, Problem(100, 2), rig.line)))

    np.testing.assert_array_equal(load(), EXPECTED)
    mangle_frames(monkeypatch, mangle)
    with pytest.raises(DamagedShardError):
        load()


def test_rows_need_the_token_and_a_job(rig, dataset):
    def status(line):
        with pytest.raises(grpc.aio.AioRpcError) as caught:
            rig.call(ChunkStore().load_rows(dataset.chunks, Problem(100, 2), line))
        return caught.value.code()

    assert status(dataclasses.replace(rig.line, metadata=())) == grpc.StatusCode.UNAUTHENTICATED
    rig.server.data.offer(None)
    assert status(rig.line) == grpc.StatusCode.NOT_FOUND
