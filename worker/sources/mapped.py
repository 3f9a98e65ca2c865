"""Rows in files that the main node wrote on this machine. All workers share one copy, in the page cache."""

import mmap
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch
from nestcore.chunks import decode_chunk, rows_between
from nestcore.rows.spool import Extent, overlapping
from nestcore.wire.data_codec import restore

from .base import ChunkRange, Line, OutOfReachError, RowSource, off_the_loop
from .roots import DataRoots, OutsideRootsError


class MappedSource(RowSource):
    """Nothing is hashed: the files have random names, and never change once they are offered."""

    def __init__(self, roots: DataRoots) -> None:
        super().__init__(roots)
        self._mappings: weakref.WeakValueDictionary[str, mmap.mmap] = weakref.WeakValueDictionary()

    async def read(self, directions: Any, wanted: ChunkRange, line: Line) -> list[Batch]:
        return await off_the_loop(lambda: self._read(directions, wanted))

    def _read(self, directions: Any, wanted: ChunkRange) -> list[Batch]:
        if isinstance(directions, dict):  # from release 183e760
            extents = [Extent(*entry) for entry in directions["extents"]]
        else:
            extents = restore(directions, list[Extent])
        batches: list[Batch] = []
        for index, *bounds in overlapping((extent.rows for extent in extents), wanted.start, wanted.stop):
            segments = decode_chunk(
                self._content(extents[index]), wanted.problem.features, wanted.problem.classes
            )
            batches += rows_between(segments, *bounds)
        return batches

    def _content(self, extent: Extent) -> NDArray[np.uint8]:
        try:
            if (mapping := self._mappings.get(extent.path)) is None:
                with open(self._roots.admit(extent.path), "rb", buffering=0) as file:
                    mapping = self._mappings[extent.path] = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
            return np.frombuffer(mapping, np.uint8, extent.size, extent.offset)
        except (OutsideRootsError, OSError, ValueError) as error:
            raise OutOfReachError(f"cannot map the main node's files ({error})") from None
