"""Serves the training data to workers, in calls of its own so that loading never delays a round."""

import asyncio
import hashlib
import zlib
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import grpc
from google.protobuf.message import Message
from grpc import StatusCode

from nestcore.chunks import encode_segments
from nestcore.errors import NestgradError, ProtocolError
from nestcore.messages import Chunk, Shard
from nestcore.wire import cluster_pb2, data_pb2
from nestcore.wire.codec import SERVICE, parse
from nestcore.wire.data_codec import DATA_SERVICE, SCAN_FORMAT, pack

from .dataset import Dataset
from .dispatcher import PassDispatcher

FRAME_BYTES = 256 * 1024


class Neighbours(Protocol):
    """Workers that this process started on its own machine."""

    @property
    def folder(self) -> Path:
        """They may map the files in it."""

    def share(self, roots: Iterable[str]) -> None:
        """Let them read under these paths and URLs too."""


class _NotOfferedError(Exception):
    """The job that a worker asks about is over."""


class _Offer:
    """A dataset, and what has been worked out for the workers that load it."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.directions = pack(dataset.directions)
        self.shards: dict[tuple[int, int], asyncio.Future[Shard]] = {}
        self.rows_by_digest: dict[str, tuple[int, int]] = {}

    def frames(self, start: int, stop: int, offset: int = 0, codes: bool = False) -> Iterator[bytes]:
        for batch in self.dataset.read(start, stop):
            for segment in encode_segments(batch, self.dataset.classes, codes):
                for position in range(offset, len(segment), FRAME_BYTES):
                    yield segment[position : position + FRAME_BYTES]
                offset = max(0, offset - len(segment))

    def hash(self, start: int, stop: int) -> Shard:
        digest, size = hashlib.sha256(), 0
        for frame in self.frames(start, stop):
            digest.update(frame)
            size += len(frame)
        self.rows_by_digest[digest.hexdigest()] = start, stop
        return Shard(digest.hexdigest(), size)


class DataService:
    """Lives on the server's event loop. `admits` checks a call's token, and `fail` ends the fit."""

    abilities = frozenset({"errands"})

    def __init__(self, admits: Callable[[Any], bool], fail: Callable[[Exception], None]) -> None:
        self._admits, self._fail = admits, fail
        self._offer: _Offer | None = None
        self.dispatcher = PassDispatcher()
        self.neighbours: Neighbours | None = None
        self.bytes_served = 0
        """Of rows, over all jobs."""

    def offer(self, dataset: Dataset | None) -> None:
        self._offer = _Offer(dataset) if dataset else None

    def handlers(self) -> list[grpc.GenericRpcHandler]:
        unary, stream = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        shards: dict[str, Any] = {
            "FetchShard": stream(self._call(self._fetch_shard, cluster_pb2.FetchShardRequest))
        }
        calls: dict[str, Any] = {
            "FetchDirections": unary(self._call(self._fetch_directions, data_pb2.FetchDirectionsRequest)),
            "FetchRows": stream(self._call(self._fetch_rows, data_pb2.FetchRowsRequest)),
            "RunErrands": grpc.stream_stream_rpc_method_handler(self._attend),
        }
        return [
            grpc.method_handlers_generic_handler(SERVICE, shards),
            grpc.method_handlers_generic_handler(DATA_SERVICE, calls),
        ]

    async def as_shards(self, tasks: Sequence[Sequence[Chunk]]) -> tuple[Shard, ...]:
        """Each task's chunks as one shard, for a worker without the ability "chunks"."""
        offer, shards = self._offer, []
        for chunks in tasks:
            shard = Shard("", 0)  # which the worker asks for in vain, and so waits for the next job
            if offer:
                start = chunks[0].first_row if chunks else 0
                rows = start, start + sum(chunk.rows for chunk in chunks)
                if rows not in offer.shards:
                    offer.shards[rows] = asyncio.ensure_future(asyncio.to_thread(offer.hash, *rows))
                try:
                    shard = await asyncio.shield(offer.shards[rows])
                except NestgradError as error:
                    self._fail_job(offer, error)
            shards.append(shard)
        return tuple(shards)

    def _call(
        self, answer: Callable[[Any, _Offer, Any], Awaitable[bytes | None]], kind: type[Message]
    ) -> Callable[[bytes, Any], Any]:
        async def call(data: bytes, context: Any) -> bytes | None:
            if not self._admits(context):
                return None
            request, offer = kind(), self._offer
            try:
                parse(data, request)
                if not offer or getattr(request, "dataset", offer.dataset.name) != offer.dataset.name:
                    raise _NotOfferedError
                return await answer(request, offer, context)
            except ProtocolError as error:
                code, details = StatusCode.INVALID_ARGUMENT, f"it sent {error}"
            except _NotOfferedError:
                code, details = StatusCode.NOT_FOUND, "no such shard in the current job"
            except NestgradError as error:
                self._fail_job(offer, error)
                code, details = StatusCode.NOT_FOUND, "the main node cannot read the rows"
            context.set_code(code)
            context.set_details(details)
            return None

        return call

    def _fail_job(self, offer: _Offer | None, error: Exception) -> None:
        if offer is self._offer:  # the files of a job that is over may well be gone
            self._fail(error)

    async def _fetch_directions(self, request: Any, offer: _Offer, context: Any) -> bytes:
        # Another release may read cells or segments otherwise, so its workers are always sent their rows.
        directions = offer.directions if request.scan_format == SCAN_FORMAT else pack({"main node": {}})
        return bytes(data_pb2.FetchDirectionsResponse(ways=directions).SerializeToString())

    async def _fetch_rows(self, request: Any, offer: _Offer, context: Any) -> None:
        start, stop = request.first_row, request.first_row + request.rows
        if stop > offer.dataset.rows:
            raise ProtocolError("a request for rows beyond the last")
        frames = offer.frames(start, stop, request.offset, request.codes)
        await self._send(frames, lambda data: data_pb2.FetchRowsResponse(data=data), context)

    async def _fetch_shard(self, request: Any, offer: _Offer, context: Any) -> None:
        if (rows := offer.rows_by_digest.get(request.digest)) is None:
            raise _NotOfferedError
        await self._send(
            offer.frames(*rows),
            lambda data: cluster_pb2.FetchShardResponse(data=data, crc32=zlib.crc32(data)),
            context,
        )

    async def _send(self, frames: Iterator[bytes], wrap: Callable[[bytes], Message], context: Any) -> None:
        # A slow disk must not hold up the event loop, and with it the round.
        while frame := await asyncio.to_thread(next, frames, b""):
            await context.write(wrap(frame).SerializeToString())
            self.bytes_served += len(frame)

    async def _attend(self, requests: Any, context: Any) -> None:
        try:
            if self._admits(context):
                await self.dispatcher.attend(context)
        except ProtocolError as error:
            context.set_code(StatusCode.INVALID_ARGUMENT)
            context.set_details(f"it sent {error}")
