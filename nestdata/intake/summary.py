"""All that the main node needs to know of the encoded rows. Summaries of parts of them add up."""

import secrets
from typing import Any

import numpy as np

from nestcore.batch import Batch
from nestcore.chunks import MOST_CHUNKS, chunk_edges
from nestcore.messages import Chunk
from nestcore.moments import Moments
from nestdata.intake.checksum import chunk_key, row_hashes


class Summary:
    def __init__(
        self, rows: int, features: int, classes: int, most_chunks: int = MOST_CHUNKS, hashes: bool = True
    ) -> None:
        """The sizes are those of the whole data. Rows that will neither travel nor be checkpointed can do
        without `hashes`: their checksums are then random, which still keeps their keys apart."""
        self.rows, self.features, self.classes = rows, features, classes
        self.moments = Moments(features)
        self.size = 0
        """In bytes."""
        self._is_sparse = False
        self._edges = chunk_edges(rows, most_chunks)
        self._checksums = np.zeros(len(self._edges) - 1, np.uint64)
        self._hashes = hashes
        if not hashes:
            self._checksums += np.uint64(secrets.randbits(64))

    def add(self, batch: Batch, first_row: int) -> None:
        self.moments.add(batch)
        self.size += size_of(batch)
        self._is_sparse = batch.is_sparse
        if not self._hashes:
            return
        first, last = self._edges.searchsorted([first_row, first_row + batch.rows - 1], "right") - 1
        starts = np.maximum(self._edges[first : last + 1] - first_row, 0)
        self._checksums[first : last + 1] += np.add.reduceat(row_hashes(batch, first_row), starts)

    def to_parcel(self) -> dict[str, Any]:
        return {
            "moments": self.moments.to_array(),
            "size": self.size,
            "is_sparse": self._is_sparse,
            "checksums": self._checksums,
        }

    def add_parcel(self, parcel: dict[str, Any]) -> None:
        self.moments.merge(Moments.from_array(parcel["moments"]))
        self.size += parcel["size"]
        self._is_sparse |= parcel["is_sparse"]
        self._checksums += parcel["checksums"]

    @property
    def fingerprint(self) -> str:
        """Identifies the rows in their order. The 2 tells it from the first release's."""
        return f"2:{self.rows}x{self.features}x{self.classes}:{int(self._checksums.sum()):016x}"

    def chunks(self, source: dict[str, Any]) -> tuple[Chunk, ...]:
        edges, chunks = self._edges.tolist(), []
        form = f"{self.features}{'s' if self._is_sparse else 'x'}{self.classes}"
        for start, stop, total in zip(edges, edges[1:], self._checksums.tolist(), strict=False):
            size = self.size * stop // self.rows - self.size * start // self.rows
            chunks.append(Chunk(chunk_key(start, form, total), size, stop - start, start, source))
        return tuple(chunks)


def size_of(batch: Batch) -> int:
    arrays = [batch.labels, batch.weights, batch.offsets, batch.folds, batch.clusters]
    return batch.matrix.nbytes + sum(array.nbytes for array in arrays if array is not None)
