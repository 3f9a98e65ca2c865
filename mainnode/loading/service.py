"""Serves the training data to workers, in calls of its own so that loading never delays a round."""

import asyncio
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import grpc
from grpc import StatusCode

from nestcore.errors import ProtocolError, RunError
from nestcore.messages import Chunk, Shard
from nestcore.wire import cluster_pb2 as pb
from nestcore.wire.codec import SERVICE, parse

FRAME_BYTES = 256 * 1024


class DataService:
    """Lives on the server's event loop. `admits` checks a call's token, and `fail` ends the fit."""

    abilities: frozenset[str] = frozenset()

    def __init__(self, admits: Callable[[Any], bool], fail: Callable[[Exception], None]) -> None:
        self._admits, self._fail = admits, fail
        self.files: Mapping[str, Path] = {}

    def handlers(self) -> list[grpc.GenericRpcHandler]:
        calls: dict[str, Any] = {"FetchShard": grpc.unary_stream_rpc_method_handler(self._fetch_shard)}
        return [grpc.method_handlers_generic_handler(SERVICE, calls)]

    async def as_shards(self, tasks: Sequence[Sequence[Chunk]]) -> tuple[Shard, ...]:
        """Each task's chunks as one shard, for a worker without the ability "chunks"."""
        return tuple(Shard(chunk.key, chunk.size) for (chunk,) in tasks)

    async def _fetch_shard(self, data: bytes, context: Any) -> None:
        if not self._admits(context):
            return
        request = pb.FetchShardRequest()
        try:
            parse(data, request)
            file = self.files[request.digest].open("rb", buffering=0)
        except ProtocolError as error:
            context.set_code(StatusCode.INVALID_ARGUMENT)
            context.set_details(f"it sent {error}")
            return
        except KeyError:
            context.set_code(StatusCode.NOT_FOUND)
            context.set_details("no such shard in the current job")
            return
        except OSError as error:
            self._fail(RunError(f"cannot read the spooled shard {error.filename}: {error.strerror}"))
            context.set_code(StatusCode.UNAVAILABLE)
            return
        with file:
            # A slow disk must not hold up the event loop, and with it the round.
            while chunk := await asyncio.to_thread(file.read, FRAME_BYTES):
                await context.write(
                    pb.FetchShardResponse(data=chunk, crc32=zlib.crc32(chunk)).SerializeToString()
                )
