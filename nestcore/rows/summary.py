"""All that the main node needs to know of the encoded rows. Summaries of parts of them add up."""

import secrets
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch
from nestcore.chunks import MOST_CHUNKS, chunk_edges
from nestcore.messages import Chunk
from nestcore.moments import Moments
from nestcore.rows.checksum import chunk_key, row_hashes
from nestcore.rows.spool import size_of


@dataclass
class RowSummary:
    rows: int
    features: int
    classes: int
    """These three are of the whole data."""
    moments: Moments
    checksums: NDArray[np.uint64]
    """Of each chunk."""
    size: int = 0
    """In bytes."""
    is_sparse: bool = False

    @classmethod
    def empty(cls, rows: int, features: int, classes: int, most_chunks: int = MOST_CHUNKS) -> "RowSummary":
        chunks = len(chunk_edges(rows, most_chunks)) - 1
        return cls(rows, features, classes, Moments(features), np.zeros(chunks, np.uint64))

    @cached_property
    def _edges(self) -> NDArray[np.int64]:
        return chunk_edges(self.rows, len(self.checksums))

    def add(self, batch: Batch, first_row: int, hashed: bool = True) -> None:
        """Rows that will neither travel nor be checkpointed need not be `hashed`: their checksums are then
        random, which still keeps their keys apart."""
        self.moments.add(batch)
        self.size, self.is_sparse = self.size + size_of(batch), batch.is_sparse
        first, last = self._edges.searchsorted([first_row, first_row + batch.rows - 1], "right") - 1
        starts = np.maximum(self._edges[first : last + 1] - first_row, 0)
        sums = np.add.reduceat(row_hashes(batch, first_row), starts) if hashed else secrets.randbits(64)
        self.checksums[first : last + 1] += sums

    def merge(self, other: "RowSummary") -> None:
        self.moments.merge(other.moments)
        self.checksums += other.checksums
        self.size, self.is_sparse = self.size + other.size, self.is_sparse or other.is_sparse

    def fits(self, rows: int, features: int, classes: int) -> bool:
        """Whether it can be of a part of such data."""
        moments = self.moments
        sums = moments.mean, moments.class_weights, [moments.total_weight, moments.label_mean]
        return (
            (self.checksums.shape, len(moments.mean)) == ((len(chunk_edges(rows)) - 1,), features)
            and len(moments.class_weights) <= classes
            and 0 <= min(self.size, moments.total_weight) <= self.size < 2**56
            and all(np.isfinite(values).all() for values in sums)
        )

    @property
    def fingerprint(self) -> str:
        """Identifies the rows in their order. The 2 tells it from the first release's."""
        return f"2:{self.rows}x{self.features}x{self.classes}:{int(self.checksums.sum()):016x}"

    def chunks(self, source: dict[str, Any]) -> tuple[Chunk, ...]:
        edges, chunks = self._edges.tolist(), []
        form = f"{self.features}{'s' if self.is_sparse else 'x'}{self.classes}"
        for start, stop, total in zip(edges, edges[1:], self.checksums.tolist(), strict=False):
            size = self.size * stop // self.rows - self.size * start // self.rows
            chunks.append(Chunk(chunk_key(start, form, total), size, stop - start, start, source))
        return tuple(chunks)
