"""Where a parsed piece waits for the next pass, so that it need not be parsed again."""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from nestcore.batch import Batch
from nestcore.chunks import segments_of
from nestdata.intake.segment_files import Extent, SegmentFiles, read_extent
from nestdata.intake.summary import size_of

_LARGEST_IN_MEMORY = 2**29


class Keeper(Protocol):
    def keep(self, piece: int, blocks: Iterable[Batch], classes: int) -> None:
        """Takes all the blocks, whether or not it has room. Their labels are below `classes`."""

    def blocks(self, piece: int) -> Iterable[list[Batch]] | None:
        """The segments of each block, or None if the piece is not kept."""


def segments(block: Batch) -> list[Batch]:
    """Cut as for two classes or a quantity, since the classes are not known yet."""
    return list(segments_of(block, 2))


def joined(parts: list[Batch]) -> Batch:
    """The inverse of `segments`, but always by columns."""
    first = parts[0]
    if first.is_sparse or (len(parts) == 1 and first.features.flags.f_contiguous):
        return first
    features = np.empty((sum(part.rows for part in parts), first.features.shape[1]), order="F")
    np.concatenate([part.features for part in parts], out=features)
    columns = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("labels", "weights", "offsets", "folds")
        if getattr(first, name) is not None
    }
    return replace(first, features=features, **columns)


@dataclass(frozen=True)
class _Stored:
    extent: Extent
    width: int
    classes: int


class DiskKeeper:
    def __init__(self, files: SegmentFiles) -> None:
        self.files = files
        self._pieces: dict[int, list[_Stored]] = {}

    def keep(self, piece: int, blocks: Iterable[Batch], classes: int) -> None:
        self._pieces[piece] = [
            _Stored(self.files.append(segments_of(block, 2), classes), block.features.shape[1], classes)
            for block in blocks
        ]

    def extents(self, piece: int) -> list[Extent]:
        return [stored.extent for stored in self._pieces[piece]]

    def blocks(self, piece: int) -> Iterator[list[Batch]] | None:
        if piece not in self._pieces:
            return None
        return (read_extent(block.extent, block.width, block.classes) for block in self._pieces[piece])


class MemoryKeeper:
    """Holds the pieces that were used last. Workers often have no disk to write to."""

    def __init__(self, most_pieces: int) -> None:
        self._most_pieces = most_pieces
        self._pieces: dict[int, list[list[Batch]]] = {}
        self._lock = threading.Lock()

    def keep(self, piece: int, blocks: Iterable[Batch], classes: int) -> None:
        with self._lock:
            while len(self._pieces) >= self._most_pieces:
                del self._pieces[next(iter(self._pieces))]
        kept, size = [], 0
        for block in blocks:
            size += size_of(block)
            kept.append(segments(block))
            if size > _LARGEST_IN_MEMORY:
                kept.clear()
        if size <= _LARGEST_IN_MEMORY:
            with self._lock:
                self._pieces[piece] = kept

    def blocks(self, piece: int) -> list[list[Batch]] | None:
        with self._lock:
            if (kept := self._pieces.pop(piece, None)) is not None:
                self._pieces[piece] = kept
        return kept
