import asyncio
import hashlib
import zlib

import pytest

from nestcore.messages import Shard
from nestcore.wire.cluster_pb2 import FetchShardResponse
from nestgrad.worker.store import DamagedShardError, _download


def download(content, mangle=lambda frame: frame, crc=zlib.crc32):
    async def frames():
        for frame in map(mangle, (content[:2], content[2:])):
            yield FetchShardResponse(data=frame, crc32=crc(frame))

    return asyncio.run(_download(Shard(hashlib.sha256(content).hexdigest(), len(content)), frames()))


@pytest.mark.parametrize(
    "damage",
    [{"crc": lambda f: 0}, {"mangle": bytes.upper}, {"mangle": lambda f: f[:1]}, {"mangle": lambda f: f * 2}],
)
def test_a_damaged_shard_is_refused(damage):
    assert download(b"content").tobytes() == b"content"
    with pytest.raises(DamagedShardError):
        download(b"content", **damage)
