"""Cuts a stream of rows into shard files, so that the data never has to fit in the main node's memory."""

import contextlib
import hashlib
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nestcore.batch import Batch
from nestcore.chunks import decode_chunk, encode_segments
from nestcore.errors import InputError, RunError
from nestcore.limits import MAX_PARAMETERS
from nestcore.losses.kernel import theta_shape
from nestcore.messages import Chunk
from nestcore.moments import Moments

from .service import DataService


@dataclass(frozen=True)
class Dataset:
    rows: int
    features: int
    classes: int
    chunks: tuple[Chunk, ...]
    files: tuple[Path, ...]
    segment_sizes: tuple[list[int], ...]
    moments: Moments
    fingerprint: str
    """Identifies the rows, however they were batched or sharded."""

    @property
    def requires(self) -> frozenset[str]:
        """The abilities that a worker needs to load these chunks."""
        return frozenset()

    @contextlib.contextmanager
    def offered(self, service: DataService) -> Iterator[None]:
        """Workers can load the chunks meanwhile."""
        service.files = {chunk.key: path for chunk, path in zip(self.chunks, self.files, strict=True)}
        try:
            yield
        finally:
            service.files = {}

    def batches(self) -> Iterator[Batch]:
        for path, sizes in zip(self.files, self.segment_sizes, strict=True):
            with path.open("rb") as file:
                for size in sizes:
                    yield from decode_chunk(
                        np.frombuffer(file.read(size), np.uint8), self.features, self.classes
                    )


def spool(
    batches: Iterable[Batch], rows: int, features: int, classes: int, workers: int, folder: Path
) -> Dataset:
    """Shard i gets rows ⌊i·m/n⌋ up to ⌊(i+1)·m/n⌋. With fewer rows than workers some shards are empty."""
    height, outputs = theta_shape(features, classes)
    if height * outputs > MAX_PARAMETERS:
        raise InputError(
            f"{features:,} features and {classes:,} classes make {height * outputs:,} coefficients, "
            f"and the limit is {MAX_PARAMETERS:,}"
        )
    files = tuple(folder / f"shard-{index}" for index in range(workers))
    digests = [hashlib.sha256() for _ in files]
    segment_sizes: tuple[list[int], ...] = tuple([] for _ in files)
    moments, fingerprint = Moments(features), _Fingerprint()
    for path in files:
        path.touch(0o600)
    for index, part in _cut(batches, rows, workers):
        moments.add(part)
        fingerprint.add(part)
        try:
            with files[index].open("ab") as file:
                for segment in encode_segments(part, classes):
                    segment_sizes[index].append(file.write(segment))
                    digests[index].update(segment)
        except OSError as error:
            raise RunError(f"cannot spool the shards to {folder}: {error.strerror}") from None
    if not moments.total_weight > 0:
        raise InputError("every row has weight zero, so there is nothing to train on")
    starts = [index * rows // workers for index in range(workers + 1)]
    chunks = tuple(
        Chunk(d.hexdigest(), sum(segment_sizes[i]), starts[i + 1] - starts[i], starts[i])
        for i, d in enumerate(digests)
    )
    identity = f"{rows}x{features}x{classes}:{fingerprint}"
    return Dataset(rows, features, classes, chunks, files, segment_sizes, moments, identity)


def _cut(batches: Iterable[Batch], rows: int, workers: int) -> Iterator[tuple[int, Batch]]:
    changed = RunError(f"the data had {rows:,} rows and then changed while it was being read")
    position = shard = 0
    for batch in batches:
        if position + batch.rows > rows:
            raise changed
        start = 0
        while start < batch.rows:
            while (room := (shard + 1) * rows // workers - position) <= 0:
                shard += 1
            part = batch.between(start, start + room)
            yield shard, part
            start, position = start + part.rows, position + part.rows
    if position != rows:
        raise changed


class _Fingerprint:
    """One running checksum per kind of array. It guards against a mix-up, not against an adversary."""

    def __init__(self) -> None:
        self._sums = [0] * 5

    def add(self, batch: Batch) -> None:
        matrix = batch.features
        arrays = [(batch.labels, "<i4"), (() if batch.weights is None else batch.weights, "<f8")]
        if batch.is_sparse:
            arrays += [(matrix.data, "<f8"), (matrix.indices, "<i4"), (np.diff(matrix.indptr), "<i4")]
        else:
            arrays.append((matrix, "<f8"))
        for index, (values, dtype) in enumerate(arrays):
            if (array := np.ascontiguousarray(values, dtype)).size:
                self._sums[index] = zlib.crc32(array.data, self._sums[index])

    def __str__(self) -> str:
        return "".join(f"{value:08x}" for value in self._sums)
