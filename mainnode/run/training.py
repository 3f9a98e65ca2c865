"""A whole run: from the user's data to a folder with a model in it."""

import logging
import math
import time
from dataclasses import asdict, dataclass, field
from typing import Any

from nestcore.delays import Faults
from nestcore.errors import RunError
from nestcore.records.storage import write_json
from nestdata.intake.training import open_training_data
from nestdata.model import Model
from nestdata.options import DataOptions
from nestdata.validation import evaluate

from ..loading.spool import spool
from ..observer import Observer
from ..serving.server import Server
from ..serving.service import ShortageError
from ..settings import Settings
from .checkpoint import Checkpoint
from .fitting import Position, fit
from .folder import RunFolder
from .journal import Journal

log = logging.getLogger(__name__)

FORMAT = 1


@dataclass(frozen=True)
class Run:
    data: str
    settings: Settings
    options: DataOptions = field(default_factory=DataOptions)
    faults: Faults | None = None
    """For the record only, and None when the workers are not ours to know about."""
    audit: bool = False


def train(run: Run, folder: RunFolder, server: Server, observers: list[Observer]) -> dict[str, Any]:
    """Returns the summary. The workers stay connected."""
    started, settings = time.monotonic(), run.settings
    data = open_training_data(run.data, run.options, folder.scratch)
    for line in data.describe():
        log.log(logging.WARNING if line.startswith("check ") else logging.INFO, "%s", line)
    dataset = spool(
        data.batches(), data.rows, data.n_features, data.n_classes, settings.workers, folder.scratch
    )
    stored = folder.resumable(dataset.fingerprint)
    if summary := folder.finished_summary():
        log.info("the run in %s is already finished", folder.path)
        return summary

    faults = run.faults and {k: None if v == math.inf else v for k, v in asdict(run.faults).items()}
    description = {
        "format": FORMAT,
        "data": run.data,
        "rows": dataset.rows,
        "features": dataset.features,
        "classes": dataset.classes,
        "data_bytes": sum(chunk.size for chunk in dataset.chunks),
        "settings": settings.to_json(),
        "faults": faults,
    }
    start = stored.position if stored else Position.at_zero(dataset)
    log.info("%s scheme, %d workers, tolerance %d", settings.scheme, settings.workers, settings.tolerance)
    if start.rounds:
        log.info("resuming after round %d", start.rounds)
    folder.begin()
    with Journal(folder, Checkpoint(dataset.fingerprint, settings.to_json(), start), run.audit) as journal:
        write_json(folder.run, description)
        try:
            result = fit(server, dataset, settings, [journal, *observers], start)
        except ShortageError as error:
            raise RunError(
                f"{error}. The checkpoint in {folder.path} can be continued with --resume"
            ) from None

    model, position = Model(data.encoding, result.coef, result.intercept), result.position
    write_json(folder.model, model.to_json())
    held_out = data.validation_batches()
    summary = {
        **description,
        "converged": result.converged,
        "reason": result.reason,
        "iterations": position.state.iteration,
        "rounds": position.rounds,
        "retries": position.retries,
        "log_loss": result.log_loss,
        "objective": result.objective,
        "nonzero_coefficients": int((result.coef != 0).sum()),
        "mean_round_s": position.round_time_s / max(1, position.rounds),
        "validation": None if held_out is None else evaluate(model, held_out),
        "wall_s": time.monotonic() - started,
    }
    write_json(folder.summary, summary)
    return summary
