"""The rows that a worker holds. Their keys name their content, so reconnecting costs no second load."""

import asyncio
import contextlib
import itertools
import logging
import os
import socket
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import grpc

from nestcore.batch import Batch
from nestcore.chunks import decode_chunk, rows_between
from nestcore.errors import ProtocolError, RunError, TemporaryError
from nestcore.messages import Chunk, Problem
from nestcore.wire.codec import parse
from nestcore.wire.data_codec import SCAN_FORMAT, unpack
from nestcore.wire.data_pb2 import FetchDirectionsRequest, FetchDirectionsResponse

from .sources import SOURCES
from .sources.base import ChunkRange, Line, OutOfReachError
from .sources.files import FileSource
from .sources.main_node import fetch_shard
from .sources.roots import DataRoots

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Loaded:
    """Neighbouring chunks that were loaded together, and share their batches."""

    first_row: int
    batches: list[Batch]


class ChunkStore:
    abilities = frozenset({"chunks", "clusters"})

    def __init__(self, data_roots: Iterable[str] = (), name: str = "") -> None:
        self._name = name or f"{socket.gethostname()}/{os.getpid()}"
        roots = DataRoots(data_roots)
        self._sources = {name: source(roots) for name, source in SOURCES.items()}
        self._held: dict[str, _Loaded] = {}
        self._wanted: frozenset[str] = frozenset()
        self._directions: tuple[tuple[str, Line] | None, dict[str, Any]] = None, {}

    @property
    def keys(self) -> frozenset[str]:
        return frozenset(self._held)

    def keep(self, keys: Collection[str]) -> None:
        """Drop all others. Called before loading, so that two slots never have to fit together."""
        self._wanted = frozenset(keys)
        self._held = {key: loaded for key, loaded in self._held.items() if key in self._wanted}
        self._directions = None, {}  # another job may offer the same rows in other files

    async def load_rows(self, chunks: Sequence[Chunk], problem: Problem, line: Line) -> list[Batch]:
        """The checked rows of these chunks in order, at once if they are held already."""
        try:
            while missing := [chunk for chunk in chunks if chunk.key not in self._held]:
                await self._load(_runs(missing)[0], problem, line)
        except MemoryError:
            size = sum(chunk.size for chunk in chunks)
            raise RunError(
                f"no memory for a shard of {size / 1e6:,.0f} MB: use more workers or a lower tolerance"
            ) from None
        if self._held.keys() >= self._wanted:
            for source in self._sources.values():
                source.rest()
        batches: list[Batch] = []
        for loaded, together in itertools.groupby(chunks, lambda chunk: self._held[chunk.key]):
            for run in _runs(together):
                start = run[0].first_row - loaded.first_row
                stop = start + sum(chunk.rows for chunk in run)
                batches += rows_between(loaded.batches, start, stop) if run[0].source else loaded.batches
        return batches

    async def _load(self, chunks: Sequence[Chunk], problem: Problem, line: Line) -> None:
        """Loads the first of these neighbours, and as many more as the source likes."""
        first = chunks[0]
        if not first.source:
            content = await fetch_shard(first, line)
            self._held[first.key] = _Loaded(0, decode_chunk(content, problem.features, problem.classes))
            return
        ways = await self._ways(first, line)
        obstacle = OutOfReachError("the main node offers no source that it knows; upgrade nestgrad")
        for name in [name for name in ways if name in self._sources]:
            source = self._sources[name]
            sizes = itertools.accumulate(chunk.size for chunk in chunks)
            run = ChunkRange(chunks[: max(1, sum(size <= source.most_bytes for size in sizes))], problem)
            try:
                batches = await source.read(ways[name], run, line)
            except OutOfReachError as error:
                obstacle = error
                if len(ways) > 1:
                    del ways[name]
                    log.log(
                        logging.WARNING if name == "files" else logging.DEBUG,
                        "%s; trying another source",
                        error,
                    )
                continue
            if sum(batch.rows for batch in batches) != run.stop - run.start:
                raise ProtocolError("directions that do not lead to the rows of its chunks")
            self._held |= dict.fromkeys((chunk.key for chunk in run.chunks), _Loaded(run.start, batches))
            return
        kind = TemporaryError if isinstance(obstacle.__cause__, TemporaryError) else RunError
        raise kind(f"this worker cannot load its rows: {obstacle}")

    async def _ways(self, chunk: Chunk, line: Line) -> dict[str, Any]:
        if not isinstance(dataset := chunk.source.get("dataset"), str):
            raise ProtocolError("a chunk that names no dataset")
        if self._directions[0] != (dataset, line):
            request, answer = (
                FetchDirectionsRequest(dataset=dataset, scan_format=SCAN_FORMAT),
                FetchDirectionsResponse(),
            )
            parse(await line.call("unary_unary", "FetchDirections", request.SerializeToString()), answer)
            self._directions = (dataset, line), unpack(answer.ways)
        return self._directions[1]

    async def attend(self, line: Line, main_abilities: frozenset[str]) -> None:
        """Runs beside the session from its Welcome, and is cancelled with it."""
        files = self._sources["files"]
        assert isinstance(files, FileSource)
        if "errands" in main_abilities:
            with contextlib.suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):  # the session ends too
                await files.help_to_scan(self._name, line)


def _runs(chunks: Iterable[Chunk]) -> list[list[Chunk]]:
    """Neighbours together."""
    runs: list[list[Chunk]] = []
    for chunk in chunks:
        if runs and chunk.source and chunk.first_row == runs[-1][-1].first_row + runs[-1][-1].rows:
            runs[-1].append(chunk)
        else:
            runs.append([chunk])
    return runs
