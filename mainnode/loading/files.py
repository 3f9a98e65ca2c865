"""Loads the user's files."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nestcore.chunks import segments_of
from nestdata.intake.segment_files import SegmentFiles
from nestdata.intake.summary import Summary
from nestdata.intake.training import open_training_data
from nestdata.model import Model
from nestdata.options import DataOptions
from nestdata.validation import totals_of

from ..observer import Observer
from ..serving.server import Server
from .dataset import Dataset


class LoadedFiles:
    def __init__(self, data: Any, dataset: Dataset, read_by: str, server: Server) -> None:
        self._data, self._service, self._served_before = data, server.data, server.data.bytes_served
        self.dataset, self.encoding, self.read_by = dataset, data.encoding, read_by
        self.lines = data.describe()

    @property
    def bytes_served(self) -> int:
        return self._service.bytes_served - self._served_before

    def validate(self, model: Model) -> dict[str, Any] | None:
        """The keys "validation" and "validation_curves" of the summary."""
        batches = self._data.validation_batches()
        return None if batches is None else totals_of(model, batches).summary()


@contextlib.contextmanager
def load_files(
    source: str,
    options: DataOptions,
    server: Server,
    scratch: Path,
    read_by: str = "auto",
    workers: int = 1,
    wait_timeout_s: float = 600.0,
    folds: int = 0,
    observers: Sequence[Observer] = (),
) -> Iterator[LoadedFiles]:
    data, neighbours = open_training_data(source, options, scratch), server.data.neighbours
    files = SegmentFiles(neighbours.folder if neighbours else scratch)
    try:
        summary, extents, row = Summary(data.rows, data.n_features, data.n_classes), [], 0
        for batch in data.batches():
            summary.add(batch, row)
            extents.append(files.append(segments_of(batch, data.n_classes), data.n_classes))
            row += batch.rows
        dataset = Dataset.on_disk(summary, extents, read_by != "mainnode", True)
        yield LoadedFiles(data, dataset, "mapped" if neighbours else "mainnode", server)
    finally:
        files.delete()
