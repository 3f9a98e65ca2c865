import asyncio
import hashlib
import zlib

import pytest

from nestcore.messages import Shard
from nestcore.wire.cluster_pb2 import FetchShardResponse
from nestgrad.worker.store import DamagedShardError, ShardStore


def shard(content):
    return Shard(hashlib.sha256(content).hexdigest(), len(content))


def hold(store, contents, mangle=lambda chunk: chunk, crc=zlib.crc32):
    async def fetch(digest):
        content = next(content for content in contents if shard(content).digest == digest)
        for chunk in map(mangle, (content[:2], content[2:])):
            yield FetchShardResponse(data=chunk, crc32=crc(chunk))

    return asyncio.run(store.hold([shard(content) for content in contents], fetch))


def test_fetches_only_what_is_new_and_forgets_the_rest():
    store = ShardStore()
    assert hold(store, [b"first", b"second", b""]) == 3
    assert hold(store, [b"second", b"third"]) == 1
    assert store.digests == {shard(b"second").digest, shard(b"third").digest}
    assert store[shard(b"third")].tobytes() == b"third"


@pytest.mark.parametrize(
    "damage",
    [
        {"crc": lambda chunk: 0},
        {"mangle": bytes.upper},
        {"mangle": lambda c: c[:1]},
        {"mangle": lambda c: c * 2},
    ],
)
def test_a_damaged_shard_is_never_kept(damage):
    store = ShardStore()
    with pytest.raises(DamagedShardError):
        hold(store, [b"content"], **damage)
    assert not store.digests
