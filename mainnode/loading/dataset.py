"""Training rows that are ready to be loaded, wherever they lie."""

import contextlib
import zlib
from collections.abc import Callable, Collection, Iterator
from typing import Protocol

import numpy as np

from nestcore.batch import Batch
from nestcore.chunks import without_codes
from nestcore.errors import InputError
from nestcore.rows.checksum import checksum, checksum_of_keys, rows_changed
from nestcore.rows.summary import RowSummary


class _Service(Protocol):
    def offer(self, dataset: "Dataset | None") -> None: ...


class Dataset:
    def __init__(
        self,
        summary: RowSummary,
        read: Callable[[int, int], Iterator[Batch]],
        directions: dict[str, object],
        is_plain: bool,
        derived: Collection[str] = (),
        files: str | None = None,
        clusters: int = 0,
    ) -> None:
        """`directions` has what each of the workers' sources needs, by its name and the best first.

        Rows are plain if they have classes, and neither offsets nor folds. `derived` names the arrays that
        hold numbers computed from sums over all rows, whose last digit depends on the order of summation.
        `files` names the user's data, if `read` parses that again.
        """
        if not summary.moments.total_weight > 0:
            raise InputError("every row has weight zero, so there is nothing to train on")
        self.rows, self.features, self.classes = summary.rows, summary.features, summary.classes
        self.size, self.moments, self.fingerprint = summary.size, summary.moments, summary.fingerprint
        self.directions, self._read, self._derived, self._files = directions, read, derived, files
        self.clusters = clusters
        """How many groups of correlated rows there are, or 0."""
        self.name = self.fingerprint.rpartition(":")[2]
        self.chunks = summary.chunks({"dataset": self.name})
        self.requires = frozenset(() if is_plain and "main node" in directions else ("chunks",))
        self.requires |= {"clusters"} if clusters else set()
        """The abilities that a worker needs to load these chunks."""

    def read(self, start: int, stop: int) -> Iterator[Batch]:
        """The rows of some neighbouring chunks. What is parsed again is checked against their keys."""
        missing = checksum_of_keys(c.key for c in self.chunks if self._files and start <= c.first_row < stop)
        for batch in self._read(start, stop):
            if self._files:
                missing, start = missing - checksum([batch], start), start + batch.rows
            yield batch
        if self._files and missing % 2**64:
            raise rows_changed(self._files)

    @contextlib.contextmanager
    def offered(self, service: "_Service") -> Iterator[None]:
        """Workers can load the chunks meanwhile."""
        service.offer(self)
        try:
            yield
        finally:
            service.offer(None)

    def batches(self) -> Iterator[Batch]:
        return self.read(0, self.rows)

    def matches(self, fingerprint: str) -> bool:
        """Whether a checkpoint with this fingerprint was trained on these rows."""
        shape, _, digits = fingerprint.partition(":")
        if shape != f"{self.rows}x{self.features}x{self.classes}":
            return fingerprint == self.fingerprint
        return all(
            digits[8 * index : 8 * index + 8] == f"{crc:08x}"
            for index, (kind, crc) in enumerate(self._first_release_crcs())
            if kind not in self._derived
        )

    def _first_release_crcs(self) -> Iterator[tuple[str, int]]:
        """That release kept one running CRC for each kind of array, which takes a pass in order."""
        crcs = [0] * 5
        for batch in map(without_codes, self.batches()):
            matrix = batch.features
            arrays = [(batch.labels, "<i4"), (() if batch.weights is None else batch.weights, "<f8")]
            if batch.is_sparse:
                arrays += [(matrix.data, "<f8"), (matrix.indices, "<i4"), (np.diff(matrix.indptr), "<i4")]
            else:
                arrays.append((matrix, "<f8"))
            for index, (values, dtype) in enumerate(arrays):
                if (array := np.ascontiguousarray(values, dtype)).size:
                    crcs[index] = zlib.crc32(array.data, crcs[index])
        return zip(("labels", "weights", "features", "indices", "lengths"), crcs, strict=True)
