"""The shards in a worker's memory, kept by content hash so that reconnecting costs no download."""

import hashlib
import zlib
from collections.abc import AsyncIterable, Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from nestcore.chunks import allocate
from nestcore.errors import ProtocolError, RunError
from nestcore.messages import Shard
from nestcore.wire.cluster_pb2 import FetchShardResponse


class DamagedShardError(Exception):
    """What arrived is not what the main node announced."""


class ShardStore:
    def __init__(self) -> None:
        self._contents: dict[str, NDArray[np.uint8]] = {}

    @property
    def digests(self) -> frozenset[str]:
        return frozenset(self._contents)

    def __getitem__(self, shard: Shard) -> NDArray[np.uint8]:
        return self._contents[shard.digest]

    async def hold(
        self, shards: Sequence[Shard], fetch: Callable[[str], AsyncIterable[FetchShardResponse]]
    ) -> int:
        """Hold just these shards, and return how many had to be fetched."""
        # Others go first, so that the old and the new slot never have to fit together.
        for digest in self.digests - {shard.digest for shard in shards}:
            del self._contents[digest]
        fetched = 0
        for shard in shards:
            if shard.digest not in self._contents:
                self._contents[shard.digest] = await _download(shard, fetch(shard.digest))
                fetched += 1
        return fetched


async def _download(shard: Shard, chunks: AsyncIterable[FetchShardResponse]) -> NDArray[np.uint8]:
    try:
        content = allocate(shard.size)
    except MemoryError:
        raise RunError(
            f"no memory for a shard of {shard.size / 1e6:,.0f} MB: use more workers or a lower tolerance"
        ) from None
    except (ValueError, OverflowError):
        raise ProtocolError(f"a shard of {shard.size} bytes") from None
    digest, position = hashlib.sha256(), 0
    async for chunk in chunks:
        data = chunk.data
        if zlib.crc32(data) != chunk.crc32 or position + len(data) > shard.size:
            raise DamagedShardError(f"shard {shard.digest[:12]} is damaged at byte {position}")
        content.data[position : position + len(data)] = data
        digest.update(data)
        position += len(data)
    if position != shard.size or digest.hexdigest() != shard.digest:
        raise DamagedShardError(f"shard {shard.digest[:12]} does not match its checksum")
    return content
