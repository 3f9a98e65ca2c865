"""Training rows that are ready to be loaded, wherever they lie."""

import contextlib
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nestcore.batch import Batch
from nestcore.chunks import without_codes
from nestcore.errors import InputError
from nestcore.wire.data_codec import Parcel
from nestdata.intake.checksum import checksum, checksum_of_keys, rows_changed
from nestdata.intake.segment_files import Extent, read_rows
from nestdata.intake.summary import Summary

if TYPE_CHECKING:
    from .service import DataService


class Dataset:
    def __init__(
        self,
        summary: Summary,
        read: Callable[[int, int], Iterator[Batch]],
        ways: Parcel,
        is_plain: bool,
        derived: Collection[str] = (),
    ) -> None:
        """`read` gives the rows of a run of chunks in this process, and `ways` tells workers their sources.

        Rows are plain if they have classes, and neither offsets nor folds. `derived` names the arrays that
        hold numbers computed from sums over all rows, whose last digit depends on the order of summation.
        """
        if not summary.moments.total_weight > 0:
            raise InputError("every row has weight zero, so there is nothing to train on")
        self.rows, self.features, self.classes = summary.rows, summary.features, summary.classes
        self.size, self.moments, self.fingerprint = summary.size, summary.moments, summary.fingerprint
        self.read, self.ways, self._derived = read, ways, derived
        self.name = self.fingerprint.rpartition(":")[2]
        self.chunks = summary.chunks({"dataset": self.name})
        self.requires = frozenset(() if is_plain and "main node" in ways else ("chunks",))
        """The abilities that a worker needs to load these chunks."""

    @classmethod
    def on_disk(
        cls,
        summary: Summary,
        extents: Sequence[Extent],
        sources: Sequence[str],
        is_plain: bool,
        derived: Collection[str] = (),
    ) -> "Dataset":
        """`sources` are "spool", "main node" or both."""
        ways = {name: {"extents": extents} if name == "spool" else {} for name in sources}
        read = partial(read_rows, extents, summary.features, summary.classes)
        return cls(summary, read, ways, is_plain, derived)

    @classmethod
    def in_files(
        cls,
        name: str,
        summary: Summary,
        read: Callable[[int, int], Iterator[Batch]],
        ways: Parcel,
        is_plain: bool,
        derived: Collection[str] = (),
    ) -> "Dataset":
        """`read` parses the user's files again, so what it gives is checked against the chunks' keys."""

        def read_checked(start: int, stop: int) -> Iterator[Batch]:
            missing = checksum_of_keys(c.key for c in dataset.chunks if start <= c.first_row < stop)
            for batch in read(start, stop):
                missing, start = missing - checksum([batch], start), start + batch.rows
                yield batch
            if missing % 2**64:
                raise rows_changed(name)

        dataset = cls(summary, read_checked, ways, is_plain, derived)
        return dataset

    @contextlib.contextmanager
    def offered(self, service: "DataService") -> Iterator[None]:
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
