"""Parsed rows on disk, so that a file is parsed once however often its rows are needed."""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, sparse_view
from nestcore.errors import RunError


@dataclass(frozen=True)
class Rows:
    batch: Batch
    levels: NDArray[np.int32]
    """Rows × text columns. The batch's features are the other columns."""

    def where(self, chosen: NDArray[np.bool_]) -> "Rows":
        weights = None if self.batch.weights is None else self.batch.weights[chosen]
        return Rows(
            Batch(self.batch.features[chosen], self.batch.labels[chosen], weights), self.levels[chosen]
        )


class RowFile:
    def __init__(self, scratch: Path) -> None:
        descriptor, name = tempfile.mkstemp(prefix="rows-", dir=scratch)
        os.close(descriptor)
        self._path = Path(name)
        self._entries: list[tuple[int | None, bool]] = []
        """For each: its width if it is sparse, and whether it has weights."""

    def append(self, batch: Batch, levels: NDArray[np.int32] | None = None) -> None:
        matrix = batch.features
        arrays: list[NDArray[Any]] = [batch.labels]
        arrays += [np.empty((batch.rows, 0), np.int32) if levels is None else levels]
        arrays += [matrix.data, matrix.indices, matrix.indptr] if batch.is_sparse else [matrix]
        arrays += [] if batch.weights is None else [batch.weights]
        try:
            with self._path.open("ab") as file:
                for array in arrays:
                    np.save(file, array, allow_pickle=False)
        except OSError as error:
            raise RunError(
                f"cannot write the parsed rows to {self._path.parent} ({error.strerror or error}); "
                "it needs 8 bytes of free space for each value of the data"
            ) from None
        self._entries.append((matrix.shape[1] if batch.is_sparse else None, batch.weights is not None))

    def __iter__(self) -> Iterator[Rows]:
        with self._path.open("rb") as file:
            for width, weighted in self._entries:
                labels, levels, features = np.load(file), np.load(file), np.load(file)
                if width is not None:
                    features = sparse_view(features, np.load(file), np.load(file), width)
                yield Rows(Batch(features, labels, np.load(file) if weighted else None), levels)

    def delete(self) -> None:
        self._path.unlink()
