"""Loads the user's files: chooses who reads them, and makes a dataset of what the scan found."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError, ProtocolError, RunError, TemporaryError
from nestcore.notes import Note
from nestcore.rows.spool import Spool
from nestcore.wire.data_codec import SCAN_FORMAT, pack, unpack
from nestdata.formats.sources import Manifest, Source
from nestdata.intake.executor import Executor, Pass, Result
from nestdata.intake.reader import PlacedPiece
from nestdata.intake.scoring import CheckPass, ScorePass
from nestdata.intake.training import Scan, TrainingData, digest, list_files, load
from nestdata.model import Model
from nestdata.options import DataOptions

from ..observer import Loading, Observer
from . import READ_BY
from .dataset import Dataset
from .dispatcher import NoReadersError, pieces_per_worker
from .service import DataService

log = logging.getLogger(__name__)

GRACE_S = (3.0, 30.0)
"""The least and the most that `auto` waits for workers to connect and say whether they can read."""
BRIEF_PATIENCE_S = 5.0
"""How long the main node waits for a worker where it may read the data itself."""
_BYTES_PER_SECOND = 100e6
"""Within its grace, `auto` waits as long as reading the data might take."""
_BULKY_PIECE_BYTES = 2**26
_SCAN_MARK = f"nestgrad scan {SCAN_FORMAT}\n".encode()


class LoadedFiles:
    def __init__(self, data: TrainingData, dataset: Dataset, why: str, service: DataService) -> None:
        self._data, self._service, self._served_before = data, service, service.bytes_served
        self.dataset, self.encoding = dataset, data.encoding
        size = f"{dataset.size / 1e6:,.1f} MB" if dataset.size >= 1e5 else f"{dataset.size / 1e3:,.1f} kB"
        if not data.extents:
            self.read_by, how = "workers", f"the workers, from the files themselves ({size} encoded)"
        elif "mapped" in dataset.directions and service.neighbours:
            self.read_by, how = "mapped", f"the main node; the workers share one mapped copy ({size})"
        else:
            self.read_by = "mainnode"
            how = f"the main node and sent to the workers ({size})" + (why and f", since {why}")
        self.notes = [*data.notes, Note(f"read by {how}")]

    @property
    def bytes_served(self) -> int:
        """Of rows that the main node has sent."""
        return self._service.bytes_served - self._served_before

    @property
    def scan(self) -> bytes | None:
        """What spares a later main node the scan, where the workers read."""
        return None if self._data.extents else _SCAN_MARK + pack(self._data.scan)

    def validate(self, model: Model, confirm: bool = False) -> dict[str, Any] | None:
        """The keys "validation" and "validation_curves" of the summary. `confirm` trusts no one worker."""
        totals = self._data.score(model, confirm)
        return totals.summary() if totals else None


@contextlib.contextmanager
def load_files(
    name: str,
    options: DataOptions,
    service: DataService,
    scratch: Path,
    read_by: str = "auto",
    workers: int = 1,
    wait_timeout_s: float = 600.0,
    folds: int = 0,
    observers: Sequence[Observer] = (),
    stored_scan: bytes | None = None,
) -> Iterator[LoadedFiles]:
    """A `stored_scan` is used only if it is of the same files and options."""
    if read_by not in READ_BY:
        raise InputError(f"--read-by must be one of {', '.join(READ_BY)}, not {read_by!r}")
    with contextlib.ExitStack() as stack:
        spool = Spool(service.neighbours.folder if service.neighbours else scratch)
        stack.callback(spool.delete)
        source, validation = list_files(name, options, scratch, stack)
        readers = _Readers(service, spool, source, read_by, workers, wait_timeout_s, observers)
        if readers.may_be_workers and (scan := _matching(stored_scan, digest(source, validation, folds))):
            validator = readers.executor(validation or source)
            data = TrainingData(scan, readers.executor(source), [], validator)
        else:
            try:
                data = load(source, validation, readers.choose, folds)
            except NoReadersError as error:
                readers.give_up_on_workers(error)
                data = load(source, validation, readers.choose, folds)
        if not options.validation_fraction and not spool.parsed.holds(data.extents):
            spool.parsed.delete()
        if pyarrow := sys.modules.get("pyarrow"):  # it would keep its readers' pages for the whole run
            pyarrow.default_memory_pool().release_unused()
        yield LoadedFiles(data, _dataset(data, read_by, workers), readers.why_not_workers, service)


def _matching(stored: bytes | None, inputs: str) -> Scan | None:
    with contextlib.suppress(ProtocolError):
        if stored and stored.startswith(_SCAN_MARK):
            scan: Scan = unpack(stored.removeprefix(_SCAN_MARK), Scan)
            return scan if scan.inputs == inputs else None
    return None


def _dataset(data: TrainingData, read_by: str, workers: int) -> Dataset:
    scan, schema = data.scan, data.scan.files.encode.split.schema
    is_plain = bool(data.n_classes) and not schema.folds and not data.encoding.has_offsets
    derived = ["features"] * scan.has_filled_gaps
    derived += ["weights"] * (schema.options.class_weight == "balanced" and bool(schema.options.weight))
    directions: dict[str, object] = {}
    if not data.extents:
        directions["files"] = [scan.files, pieces_per_worker(len(scan.files.pieces), workers)]
    elif read_by != "mainnode":
        directions["mapped"] = data.extents
    if data.extents or read_by != "workers":
        directions["main node"] = None
    source = None if data.extents else scan.files.name
    clusters = len(scan.files.encode.clusters or ())
    return Dataset(scan.summary, data.read, directions, is_plain, derived, source, clusters)


def _confirmed(
    run: Callable[[list[PlacedPiece]], Iterator[tuple[int, Any, str]]],
    pieces: Sequence[PlacedPiece],
    figures: Callable[[Any], Floats],
) -> Iterator[tuple[int, Any]]:
    """The results on which two workers agree. The executor has the main node work out the others.

    One worker may happen to get both copies of a piece, so the rest are dealt again while that helps.
    """
    left, dealt = set(range(len(pieces))), list[int]()
    while left and len(left) != len(dealt):
        dealt, firsts = sorted(left), dict[int, tuple[str, Floats]]()
        for copy, result, worker in run([pieces[at] for at in dealt] * 2):
            at = dealt[copy % len(dealt)]
            first_worker, first = firsts.setdefault(at, (worker, own := figures(result)))
            if first_worker != worker and np.allclose(first, own, rtol=1e-9, atol=0):
                left.remove(at)
                yield at, result


@dataclass
class _Readers:
    """Chooses who reads the training data. The validation file follows that choice where it can."""

    service: DataService
    spool: Spool
    training: Source
    read_by: str
    workers: int
    wait_timeout_s: float
    observers: Sequence[Observer]
    why_not_workers: str = ""

    @property
    def may_be_workers(self) -> bool:
        is_wanted = self.read_by == "workers" or (self.read_by == "auto" and not self.service.neighbours)
        return is_wanted and not self.why_not_workers

    def choose(self, source: Source, manifest: Manifest) -> Executor:
        if source is self.training and self.may_be_workers:
            if self.read_by == "auto":
                self.why_not_workers = self._against_workers(manifest)
            elif not source.shareable:
                raise InputError(
                    f"--read-by workers: only the main node can read {source.name}; leave it out"
                )
        return self.executor(source)

    def executor(self, source: Source) -> Executor:
        if not (self.may_be_workers and source.shareable):
            return Executor(source, self.spool, self._report)
        if self.service.neighbours:
            self.service.neighbours.share({piece.file.address for piece in source.files})
        return Executor(source, None, self._report, self)

    def give_up_on_workers(self, error: NoReadersError) -> None:
        if self.read_by == "workers" and not error.outdated:
            kind = TemporaryError if error.may_pass else RunError
            raise kind(f"{error}; mend that, or give --read-by mainnode") from None
        self.why_not_workers = str(error)

    def map(self, scan_pass: Pass[Result], pieces: Sequence[PlacedPiece]) -> Iterator[tuple[int, Result]]:
        # A trained model must not be lost for want of a worker to score it.
        insists = self.read_by == "workers" and not isinstance(scan_pass, ScorePass)
        patience_s = self.wait_timeout_s if insists else BRIEF_PATIENCE_S
        run = partial(self.service.dispatcher.map, scan_pass, self.workers, patience_s, self._waiting)
        try:
            if isinstance(scan_pass, ScorePass) and scan_pass.confirm:
                yield from _confirmed(run, pieces, scan_pass.figures)
            else:
                yield from ((at, result) for at, result, _ in run(pieces))
        except NoReadersError as error:
            if insists or not isinstance(scan_pass, CheckPass | ScorePass):
                raise
            log.warning("the main node reads the validation rows itself, since %s", error)

    def _against_workers(self, manifest: Manifest) -> str:
        if not self.training.shareable:
            return f"only it can read {self.training.name}"
        sizes: list[int] = []
        for piece in manifest.pieces:  # every worker would have to decode all of a sliced row group
            sizes.append(piece.bytes + (sizes.pop() if piece.continues else 0))
        if max(sizes) > max(_BULKY_PIECE_BYTES, sum(sizes) / 2):
            return "the data cannot be cut into pieces"
        grace_s = min(max(GRACE_S[0], sum(sizes) / _BYTES_PER_SECOND), GRACE_S[1], self.wait_timeout_s)
        deadline = time.monotonic() + grace_s
        while (census := self.service.dispatcher.census()).count("") < self.workers:
            if any(census):
                return f"a worker {max(census)}"
            if time.monotonic() > deadline:
                return "" if census else f"no worker with a --data-root joined within {grace_s:.0f} s"
            time.sleep(0.02)
        return ""

    def _report(self, rows: int, size: int, total: int) -> None:
        for observer in self.observers:
            observer.loading(Loading(rows, size, total))

    def _waiting(self) -> None:
        for observer in self.observers:
            observer.waiting()
