"""Loads the user's files: chooses who reads them, and makes a dataset of what the scan found."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nestcore.errors import InputError, RunError, TemporaryError
from nestcore.notes import Note
from nestcore.wire.data_codec import Parcel
from nestdata.formats.sources import Plan, Source
from nestdata.intake.readers import LocalReaders, Progress, Readers
from nestdata.intake.segment_files import SegmentFiles
from nestdata.intake.training import TrainingData
from nestdata.model import Model
from nestdata.options import DataOptions

from ..observer import Loading, Observer
from . import READ_BY
from .dataset import Dataset
from .errands import NoReadersError
from .remote import RemoteReaders
from .service import DataService

if TYPE_CHECKING:
    from ..serving.server import Server

GRACE_S = (3.0, 30.0)
"""The least and the most that `auto` waits for workers to connect and say whether they can read."""
_BYTES_PER_SECOND = 100e6
"""Between those two, it waits as long as reading the data might take."""
_BULKY_PIECE_BYTES = 2**26


class LoadedFiles:
    def __init__(
        self, data: TrainingData, dataset: Dataset, read_by: str, how: str, service: DataService
    ) -> None:
        self._data, self._service, self._served_before = data, service, service.bytes_served
        self.dataset, self.encoding, self.read_by = dataset, data.encoding, read_by
        self.notes = [*data.notes, Note(how)]

    @property
    def bytes_served(self) -> int:
        """Of rows that the main node has sent."""
        return self._service.bytes_served - self._served_before

    def validate(self, model: Model) -> dict[str, Any] | None:
        """The keys "validation" and "validation_curves" of the summary."""
        totals = self._data.score(model)
        return totals.summary() if totals else None


@contextlib.contextmanager
def load_files(
    source: str,
    options: DataOptions,
    server: "Server",
    scratch: Path,
    read_by: str = "auto",
    workers: int = 1,
    wait_timeout_s: float = 600.0,
    folds: int = 0,
    observers: Sequence[Observer] = (),
) -> Iterator[LoadedFiles]:
    if read_by not in READ_BY:
        raise InputError(f"--read-by must be one of {', '.join(READ_BY)}, not {read_by!r}")
    service = server.data
    folder = service.neighbours.folder if service.neighbours else scratch
    files = SegmentFiles(folder), SegmentFiles(folder)
    choice = _Choice(service, files, read_by, workers, wait_timeout_s, observers)
    with contextlib.ExitStack() as stack:
        for each in files:
            stack.callback(each.delete)
        try:
            data = TrainingData(source, options, scratch, choice.readers, folds)
        except NoReadersError as error:
            if read_by == "workers":
                kind = TemporaryError if error.may_pass else RunError
                raise kind(f"{error}; mend that, or give --read-by mainnode") from None
            choice.give_up_on_workers(str(error))
            data = TrainingData(source, options, scratch, choice.readers, folds)
        if not options.validation_fraction and not files[0].holds(data.extents):
            files[0].delete()
        is_plain = bool(data.n_classes) and not folds and not data.encoding.offset_column
        derived = ["features"] * data.has_filled_gaps
        derived += ["weights"] * (options.class_weight == "balanced" and bool(options.weight))
        if data.extents:
            sources = ["main node"] if read_by == "mainnode" else ["spool", "main node"]
            dataset = Dataset.on_disk(data.summary, data.extents, sources, is_plain, derived)
        else:
            ways = choice.ways_to_read(data)
            dataset = Dataset.in_files(data.name, data.summary, data.read, ways, is_plain, derived)
        yield LoadedFiles(data, dataset, *choice.in_words(dataset), service)


class _Choice:
    """Of the readers for the training data, which those for the validation file then follow."""

    def __init__(
        self,
        service: DataService,
        files: tuple[SegmentFiles, SegmentFiles],
        read_by: str,
        workers: int,
        wait_timeout_s: float,
        observers: Sequence[Observer],
    ) -> None:
        self._service, self._files, self._read_by, self._workers = service, files, read_by, workers
        self._wait_timeout_s, self._observers = wait_timeout_s, observers
        self._training: Source | None = None
        self._remote: RemoteReaders | None = None
        self._why_not = ""
        self._is_local = read_by == "mainnode" or (read_by == "auto" and service.neighbours is not None)

    def give_up_on_workers(self, reason: str) -> None:
        self._training, self._remote, self._why_not, self._is_local = None, None, reason, True

    def readers(self, source: Source, plan: Plan) -> Readers:
        self._training = self._training or source
        if source is self._training and not self._is_local:
            if self._read_by == "workers" and not plan.shareable:
                raise InputError(
                    f"--read-by workers: only the main node can read {source.name}; leave it out"
                )
            if self._read_by == "auto" and (reason := self._against_workers(source, plan)):
                self._why_not, self._is_local = reason, True
        progress = Progress(plan, self._report)
        if self._is_local or not plan.shareable:
            return LocalReaders(source, self._files, progress)
        if neighbours := self._service.neighbours:
            neighbours.share({piece.file.address for piece in plan.pieces})
        patience_s = self._wait_timeout_s if self._read_by == "workers" else None
        self._remote = RemoteReaders(
            self._service.dispatcher, self._workers, patience_s, self._waiting, progress
        )
        return self._remote

    def _report(self, rows: int, size: int, total: int) -> None:
        for observer in self._observers:
            observer.loading(Loading(rows, size, total or None))

    def _waiting(self) -> None:
        for observer in self._observers:
            observer.waiting()

    def _against_workers(self, source: Source, plan: Plan) -> str | None:
        if not plan.shareable:
            return f"only it can read {source.name}"
        sizes = [piece.bytes for piece in plan.pieces]
        if max(sizes) > max(_BULKY_PIECE_BYTES, sum(sizes) / 2):
            return "the data cannot be cut into pieces"
        grace_s = min(max(GRACE_S[0], sum(sizes) / _BYTES_PER_SECOND), GRACE_S[1], self._wait_timeout_s)
        deadline = time.monotonic() + grace_s
        while True:
            offering, reading = self._service.dispatcher.census()
            if reading >= self._workers:
                return None
            if reading < offering:
                return "a worker has no --data-root"
            if time.monotonic() > deadline:
                return None if reading else f"no worker with a --data-root joined within {grace_s:.0f} s"
            time.sleep(0.02)

    def ways_to_read(self, data: TrainingData) -> Parcel:
        assert self._remote
        way = data.way | {"keep": self._remote.pieces_to_keep(len(data.way["errands"])), "source": data.name}
        return {"files": way} | ({} if self._read_by == "workers" else {"main node": {}})

    def in_words(self, dataset: Dataset) -> tuple[str, str]:
        size = f"{dataset.size / 1e6:,.1f} MB" if dataset.size >= 1e5 else f"{dataset.size / 1e3:,.1f} kB"
        if "files" in dataset.ways:
            return "workers", f"read by the workers, from the files themselves ({size} encoded)"
        if "spool" in dataset.ways and self._service.neighbours:
            return "mapped", f"read by the main node; the workers share one mapped copy ({size})"
        since = f", since {self._why_not}" if self._why_not else ""
        return "mainnode", f"read by the main node and sent to the workers ({size}){since}"
