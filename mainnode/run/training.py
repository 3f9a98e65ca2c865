"""A whole run: from the user's data to a folder with a model in it."""

import json
import logging
import time
from dataclasses import dataclass, field, replace
from typing import Any

from nestcore.delays import Faults
from nestcore.errors import RunError
from nestcore.records.summary import Description, Outcome, Summary, write_description, write_summary
from nestdata.model import Model, load_model
from nestdata.options import DataOptions

from ..cluster.instructions import ShortageError
from ..loading.files import LoadedFiles, load_files
from ..observer import Observer
from ..position import Position
from ..serving.server import Server
from ..settings import Settings
from ..statistics.checks import doubts
from ..statistics.modelling import fit_model, for_family
from .checkpoint import Checkpoint
from .folder import RunFolder
from .journal import Journal

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunSpec:
    data: str
    settings: Settings
    options: DataOptions = field(default_factory=DataOptions)
    faults: Faults | None = None
    """For the record only, and None when the workers are not ours to know about."""
    audit: bool = False
    read_by: str = "auto"


class _FirstRound(Observer):
    started_at: float | None = None

    def round_ended(self, outcome: Any, point: Any, started_at: float) -> None:
        self.started_at = self.started_at or started_at


def train(run: RunSpec, folder: RunFolder, server: Server, observers: list[Observer]) -> dict[str, Any]:
    """Returns what summary.json holds. The workers stay connected."""
    started_at, settings, observers = time.time(), run.settings, [folder, *observers]
    with load_files(
        run.data,
        for_family(run.options, settings),
        server.data,
        folder.scratch,
        read_by=run.read_by,
        workers=settings.workers,
        wait_timeout_s=settings.wait_timeout,
        folds=settings.folds,
        observers=observers,
        stored_scan=folder.stored_scan(),
    ) as data:
        for note in data.notes:
            log.log(note.level, "%s", note.text)
        for note in doubts(data.dataset, settings, data.encoding):
            log.log(note.level, "%s", note.text)
        stored = folder.resumable(data.dataset.matches)
        finished = folder.finished_summary()
        if not (finished and _bring_up_to_date(finished, run, folder, data)):
            start = stored.position if stored else Position()
            _save_summary(folder, _fit(run, folder, server, observers, data, start, started_at))
    summary: dict[str, Any] = json.loads(folder.summary.read_bytes())
    return summary


def _save_summary(folder: RunFolder, summary: Summary) -> None:
    folder.store.save(folder.summary, lambda path: write_summary(path, summary))


def _bring_up_to_date(finished: Summary, run: RunSpec, folder: RunFolder, data: LoadedFiles) -> bool:
    """The same rows may come under other names, and with other validation data. False if rounds are due."""
    stored = load_model(folder.model)
    encoding = data.encoding.with_references(stored.encoding.inputs.has_references)
    renamed = (stored.encoding.classes, stored.encoding.to_json()) != (encoding.classes, encoding.to_json())
    chosen = [[column.reference for column, _ in e.inputs.text_spans] for e in (stored.encoding, encoding)]
    if renamed and (run.settings.standard_errors or encoding.inputs.has_references or chosen[0] != chosen[1]):
        return False
    log.info("the run in %s is already finished", folder.store.name)
    if finished.outcome.load_s is None and finished.outcome.converged:
        log.warning("an earlier nestgrad judged this run by its gradient alone; --overwrite trains it anew")
    model = replace(stored, encoding=encoding)
    if renamed:
        folder.store.save(folder.model, model.save)
    outcome = replace(finished.outcome, **_validation(run, data, model))
    if renamed or outcome != finished.outcome or run.data != finished.description.data:
        _save_summary(folder, Summary(replace(finished.description, data=run.data), outcome))
    return True


def _validation(run: RunSpec, data: LoadedFiles, model: Model) -> dict[str, Any]:
    return data.validate(model, confirm=run.settings.verify != "off") or {
        "validation": None,
        "validation_curves": None,
    }


def _fit(
    run: RunSpec,
    folder: RunFolder,
    server: Server,
    observers: list[Observer],
    data: LoadedFiles,
    start: Position,
    started_at: float,
) -> Summary:
    settings, dataset, first_round = run.settings, data.dataset, _FirstRound()
    sizes = dataset.rows, dataset.features, dataset.classes, dataset.size
    description = Description(run.data, *sizes, settings.to_json(), run.faults)
    log.info("%s scheme, %d workers, tolerance %d", settings.scheme, settings.workers, settings.tolerance)
    if start.rounds:
        log.info("resuming after round %d", start.rounds)
    folder.begin()
    with Journal(folder, Checkpoint(dataset.fingerprint, settings.to_json(), start), run.audit) as journal:
        folder.store.save(folder.run, lambda path: write_description(path, description))
        folder.keep_scan(data.scan)
        folder.store.commit()
        try:
            everyone = [journal, first_round, *observers]
            fitted = fit_model(server, dataset, settings, everyone, start, data.encoding)
        except ShortageError as error:
            raise RunError(
                f"{error}. The checkpoint in {folder.store.name} can be continued with --resume"
            ) from None

    model = fitted.model(data.encoding)
    folder.store.save(folder.model, model.save)
    outcome = Outcome(
        **fitted.outcome(data.encoding),
        **_validation(run, data, model),
        load_s=max(0.0, (first_round.started_at or time.time()) - started_at),
        bytes_served=data.bytes_served,
        wall_s=max(0.0, time.time() - started_at),
    )
    return Summary(description, outcome)
