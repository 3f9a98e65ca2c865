"""The shards in a worker's memory, kept by content hash so that reconnecting costs no download."""

import hashlib
import zlib
from collections.abc import AsyncIterable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import grpc
import numpy as np
from numpy.typing import NDArray

from nestcore.chunks import allocate
from nestcore.errors import ProtocolError, RunError
from nestcore.messages import Chunk, Shard
from nestcore.wire.cluster_pb2 import FetchShardRequest, FetchShardResponse
from nestcore.wire.cluster_pb2_grpc import ClusterServiceStub


class DamagedShardError(Exception):
    """What arrived is not what the main node announced."""


@dataclass(frozen=True)
class Line:
    """The connection to the main node, for calls beside the session."""

    channel: grpc.aio.Channel
    metadata: Any


class ChunkStore:
    def __init__(self, data_roots: Sequence[str] = ()) -> None:
        self._data_roots = data_roots
        self._contents: dict[str, NDArray[np.uint8]] = {}

    @property
    def abilities(self) -> frozenset[str]:
        return frozenset({"chunks"})

    @property
    def keys(self) -> frozenset[str]:
        return frozenset(self._contents)

    def keep(self, keys: Collection[str]) -> None:
        """Drop all others. Called before loading, so that two slots never have to fit together."""
        for key in self.keys.difference(keys):
            del self._contents[key]

    async def load(self, chunk: Chunk, line: Line) -> NDArray[np.uint8]:
        """The chunk's checked content, at once if it is held already."""
        if chunk.key not in self._contents:
            request = FetchShardRequest(digest=chunk.key)
            call = ClusterServiceStub(line.channel).FetchShard(request, metadata=line.metadata)
            try:
                self._contents[chunk.key] = await _download(Shard(chunk.key, chunk.size), call)
            finally:
                call.cancel()
        return self._contents[chunk.key]

    async def attend(self, line: Line, main_abilities: frozenset[str]) -> None:
        """Runs beside the session from its Welcome, and is cancelled with it."""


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
