"""Rows on disk, in the very bytes that the kernel computes on, so that any process can map them."""

import mmap
import os
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nestcore.batch import Batch
from nestcore.chunks import Buffers, decode_chunk, rows_between, segment_buffers
from nestcore.errors import RunError


@dataclass(frozen=True)
class Extent:
    """A run of segments in one file."""

    path: str
    offset: int
    size: int
    rows: int


@dataclass(frozen=True)
class Stored:
    """Parsed segments. Each block has a width of its own, since levels are still being found."""

    extent: Extent
    width: int
    classes: int

    def read(self) -> list[Batch]:
        return read_extent(self.extent, self.width, self.classes)


class SegmentFiles:
    """Each thread appends to a file of its own, since writes to one file would take turns.

    Writing, unlike storing into a mapping, reports a full disk as an error and not as a signal.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._own = threading.local()
        self._descriptors: dict[str, int] = {}
        self._paths: list[str] = []

    def append(self, segments: Iterable[Batch]) -> Extent:
        if getattr(self._own, "path", None) not in self._descriptors:
            try:
                descriptor, path = tempfile.mkstemp(prefix="rows-", dir=self._folder)
            except OSError as error:
                raise self._no_room(error) from None
            self._descriptors[path], self._own.path, self._own.end = descriptor, path, 0
            self._paths.append(path)
        path, start, rows = self._own.path, self._own.end, 0
        for segment in segments:
            self._own.end += self._write(path, self._own.end, _buffers(segment))
            rows += segment.rows
        return Extent(path, start, self._own.end - start, rows)

    def store(self, segments: Sequence[Batch]) -> Stored:
        return Stored(self.append(segments), segments[0].features.shape[1], _most_classes(segments[0]))

    def revise(self, extent: Extent, segments: Iterable[Batch]) -> Extent:
        """Replace each segment by one of the same shape. Features that are still mapped are not written."""
        offset = extent.offset
        for segment in segments:
            buffers = _buffers(segment)
            self._write(extent.path, offset, buffers if segment.features.flags.writeable else buffers[:-2])
            offset += sum(map(len, buffers))
        return extent

    def release(self, extent: Extent) -> None:
        """Give back the pages of rows that will not be read again, where the file system can."""
        start = -(-extent.offset // mmap.ALLOCATIONGRANULARITY) * mmap.ALLOCATIONGRANULARITY
        if (size := (extent.offset + extent.size - start) // mmap.PAGESIZE * mmap.PAGESIZE) > 0:
            with (
                suppress(OSError, AttributeError),
                mmap.mmap(self._descriptors[extent.path], size, offset=start) as pages,
            ):
                pages.madvise(mmap.MADV_REMOVE)

    def holds(self, extents: Iterable[Extent]) -> bool:
        return any(extent.path in self._paths for extent in extents)

    def close(self) -> None:
        """The files stay, for reading."""
        while self._descriptors:
            os.close(self._descriptors.popitem()[1])

    def delete(self) -> None:
        self.close()
        while self._paths:
            Path(self._paths.pop()).unlink(missing_ok=True)

    def _write(self, path: str, offset: int, buffers: Buffers) -> int:
        descriptor, size = self._descriptors[path], sum(map(len, buffers))
        try:
            written = os.pwritev(descriptor, buffers, offset)
            while written < size:
                written += os.pwrite(descriptor, b"".join(buffers)[written:], offset + written)
        except OSError as error:
            raise self._no_room(error) from None
        return size

    def _no_room(self, error: OSError) -> RunError:
        return RunError(
            f"cannot write the parsed rows to {self._folder} ({error.strerror or error}); "
            "it needs 8 bytes of free space for each value of the data"
        )


class Spool:
    """Parsed rows, and apart from them the final rows that could not take their place."""

    def __init__(self, folder: Path) -> None:
        self.parsed, self.final = SegmentFiles(folder), SegmentFiles(folder)

    def close(self) -> None:
        self.parsed.close()
        self.final.close()

    def delete(self) -> None:
        self.parsed.delete()
        self.final.delete()


def size_of(batch: Batch) -> int:
    arrays = [batch.labels, batch.weights, batch.offsets, batch.folds, batch.clusters]
    return batch.matrix.nbytes + sum(array.nbytes for array in arrays if array is not None)


def _most_classes(segment: Batch) -> int:
    """Segments tell only classes from quantities."""
    return 2**31 if segment.labels.dtype.kind == "i" else 0


def _buffers(segment: Batch) -> Buffers:
    return segment_buffers(segment, _most_classes(segment))


def read_extent(extent: Extent, features: int, classes: int) -> list[Batch]:
    """Views of a mapping that lasts as long as they do, so a pass over the data holds little memory."""
    if not extent.size:
        return []
    margin = extent.offset % mmap.ALLOCATIONGRANULARITY
    try:
        with open(extent.path, "rb", buffering=0) as file:
            mapping = mmap.mmap(
                file.fileno(), margin + extent.size, prot=mmap.PROT_READ, offset=extent.offset - margin
            )
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it is cut short"
        raise RunError(f"cannot read the spooled rows in {extent.path}: {reason}") from None
    return decode_chunk(np.frombuffer(mapping, np.uint8)[margin:], features, classes)


def overlapping(row_counts: Iterable[int], start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Of consecutive parts, each that holds some of rows start…stop−1, and those bounds counted from it."""
    for index, rows in enumerate(row_counts):
        if max(start, 0) < min(stop, rows):
            yield index, start, stop
        start, stop = start - rows, stop - rows


def read_rows(
    extents: Sequence[Extent], features: int, classes: int, start: int, stop: int
) -> Iterator[Batch]:
    for index, *bounds in overlapping((extent.rows for extent in extents), start, stop):
        yield from rows_between(read_extent(extents[index], features, classes), *bounds)
