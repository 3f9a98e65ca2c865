"""Rows that the main node sends. A download that breaks off goes on from where it stopped."""

import hashlib
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch
from nestcore.chunks import allocate, decode_chunk
from nestcore.errors import ProtocolError
from nestcore.messages import Chunk
from nestcore.wire.cluster_pb2 import FetchShardRequest
from nestcore.wire.cluster_pb2_grpc import ClusterServiceStub
from nestcore.wire.codec import parse
from nestcore.wire.data_pb2 import FetchRowsRequest, FetchRowsResponse

from .base import ChunkRange, DamagedShardError, Line, RowSource, off_the_loop
from .roots import DataRoots


class MainNodeSource(RowSource):
    most_bytes = 2**22  # rows are held twice while they are checked, and the allocator keeps that room

    def __init__(self, roots: DataRoots) -> None:
        super().__init__(roots)
        self._unfinished: dict[tuple[str, int, int], bytearray] = {}

    async def read(self, directions: Any, wanted: ChunkRange, line: Line) -> list[Batch]:
        name = wanted.dataset, wanted.start, wanted.stop
        received = self._unfinished.get(name, bytearray())
        self._unfinished = {name: received}
        request = FetchRowsRequest(
            dataset=wanted.dataset,
            first_row=wanted.start,
            rows=wanted.stop - wanted.start,
            offset=len(received),
            codes=True,
        )
        call, frame = line.call("unary_stream", "FetchRows", request.SerializeToString()), FetchRowsResponse()
        try:
            async for data in call:
                parse(data, frame)
                received += frame.data
        finally:
            call.cancel()
        self.rest()
        return await off_the_loop(lambda: _checked(received, wanted))

    def rest(self) -> None:
        self._unfinished = {}


def _checked(received: bytearray, wanted: ChunkRange) -> list[Batch]:
    content = allocate(len(received))
    content.data[:] = received
    try:
        if wanted.is_exactly(
            batches := decode_chunk(content, wanted.problem.features, wanted.problem.classes)
        ):
            return batches
    except ProtocolError:
        pass
    raise DamagedShardError(f"rows {wanted.start + 1:,} to {wanted.stop:,} do not match their checksum")


async def fetch_shard(shard: Chunk, line: Line) -> NDArray[np.uint8]:
    """From a main node of the first release, which knows only whole shards, named by their SHA-256."""
    try:
        content = allocate(shard.size)
    except (ValueError, OverflowError):
        raise ProtocolError(f"a shard of {shard.size} bytes") from None
    digest, position = hashlib.sha256(), 0
    stub = ClusterServiceStub(line.channel)
    call = stub.FetchShard(FetchShardRequest(digest=shard.key), metadata=line.metadata)
    try:
        async for frame in call:
            data = frame.data
            if zlib.crc32(data) != frame.crc32 or position + len(data) > shard.size:
                raise DamagedShardError(f"shard {shard.key[:12]} is damaged at byte {position}")
            content.data[position : position + len(data)] = data
            digest.update(data)
            position += len(data)
    finally:
        call.cancel()
    if position != shard.size or digest.hexdigest() != shard.key:
        raise DamagedShardError(f"shard {shard.key[:12]} does not match its checksum")
    return content
