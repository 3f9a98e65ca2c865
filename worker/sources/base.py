"""What a source of rows is, and what it has to work with."""

import asyncio
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeVar

import grpc

from nestcore.batch import Batch
from nestcore.errors import RunError
from nestcore.messages import Chunk, Problem
from nestcore.rows.checksum import checksum, checksum_of_keys
from nestcore.wire.data_codec import DATA_SERVICE

from .roots import DataRoots

Value = TypeVar("Value")


class DamagedShardError(Exception):
    """What arrived is not what the main node announced."""


class OutOfReachError(RunError):
    """This worker cannot use this source, so it tries the next."""


@dataclass(frozen=True)
class Line:
    """The connection to the main node, for calls beside the session."""

    channel: grpc.aio.Channel
    metadata: Any

    def call(self, kind: str, method: str, *request: bytes) -> Any:
        """`kind` is gRPC's name for it, such as "unary_stream"."""
        return getattr(self.channel, kind)(f"/{DATA_SERVICE}/{method}")(*request, metadata=self.metadata)


@dataclass(frozen=True)
class ChunkRange:
    """Neighbouring chunks of one dataset."""

    chunks: Sequence[Chunk]
    problem: Problem

    @property
    def dataset(self) -> str:
        return str(self.chunks[0].source["dataset"])

    @property
    def start(self) -> int:
        return self.chunks[0].first_row

    @property
    def stop(self) -> int:
        return self.chunks[-1].first_row + self.chunks[-1].rows

    def is_exactly(self, batches: Sequence[Batch]) -> bool:
        return checksum(batches, self.start) == checksum_of_keys(chunk.key for chunk in self.chunks)


class RowSource(ABC):
    most_bytes: float = math.inf
    """The most that it is asked for at once, unless one chunk is more."""

    def __init__(self, roots: DataRoots) -> None:
        self._roots = roots

    @abstractmethod
    async def read(self, directions: Any, wanted: ChunkRange, line: Line) -> list[Batch]:
        """The checked rows. `directions` are the main node's for this source, as JSON values and arrays."""

    def rest(self) -> None:  # noqa: B027
        """Free whatever only speeds up loading."""


async def off_the_loop(function: Callable[[], Value]) -> Value:
    """Like `asyncio.to_thread`, but a read that hangs does not keep the worker from exiting."""
    outcome: Future[Value] = Future()
    outcome.set_running_or_notify_cancel()

    def work() -> None:
        try:
            value = function()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(value)

    threading.Thread(target=work, name="nestgrad-loading", daemon=True).start()
    return await asyncio.wrap_future(outcome)
