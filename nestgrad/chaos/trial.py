"""One whole run of `nestgrad chaos`: from the data and a schedule to the verdict."""

import contextlib
import itertools
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nestcore.errors import InputError
from nestcore.records.files import RunFiles
from nestdata.intake.training import open_training_data
from nestdata.options import DataOptions
from nestgrad.chaos.audit import Audit, promised_error
from nestgrad.chaos.cluster import ClusterUnderTest
from nestgrad.chaos.job import ENDLESS, TrainingJob
from nestgrad.chaos.ledger import Limits
from nestgrad.chaos.memory import summarise
from nestgrad.chaos.optimum import check_optimum
from nestgrad.chaos.reference import Reference
from nestgrad.chaos.runner import Runner
from nestgrad.chaos.scenario import CORRUPT, ON_LEADER
from nestgrad.chaos.schedule import Fault
from nestgrad.chaos.terms import Textbook
from nestgrad.chaos.verdict import judge
from nestgrad.mainnode.run.folder import RunFolder
from nestgrad.mainnode.settings import Settings
from nestgrad.mainnode.statistics.modelling import for_family

log = logging.getLogger(__name__)

_GD_CREEP, _NEWTON_CREEP = 1e-3, 1e-5
"""The share of a full step that the default job takes. Once θ settles, a stale gradient would look right."""
_MOST_NEWTON_COEFFICIENTS = 256
"""Beyond this, the Hessians of an endless job would fill the disk."""
_OWN_LOGS = ("main-node*.log", "relay.log", "worker-*.log")


@dataclass(frozen=True)
class Trial:
    job: TrainingJob
    options: DataOptions
    schedule: list[Fault]
    limits: Limits
    max_growth_mib: float | None
    creeps: bool
    """Whether to choose an optimiser and a learning rate with which training outlasts any schedule."""


def conduct(
    trial: Trial,
    make_cluster: Callable[[TrainingJob, Path], ClusterUnderTest],
    folder: Path,
    overwrite: bool,
    stop: threading.Event,
) -> dict[str, Any]:
    job, files, ending = trial.job, RunFiles(folder), None
    _check_paths(job, folder, overwrite)
    later = itertools.dropwhile(lambda fault: fault.kind != CORRUPT, trial.schedule)
    if job.settings.verify != "every" and any(fault.kind in ON_LEADER for fault in later):
        raise InputError("a fault on the leader after a corrupt worker needs --verify every")
    with contextlib.ExitStack() as stack:
        with RunFolder(folder, job.settings, overwrite=True) as run:
            reference = _read_reference(trial, run.scratch)
            if trial.creeps:
                job, ending = _creeping(job, reference)
            cluster = stack.enter_context(contextlib.closing(make_cluster(job, folder)))
            cluster.check()
            _clear(files)  # only now that no bad input is left to find
        cluster.prepare()
        audit = Audit(files.audit, reference, promised_error(job.settings))
        stack.callback(audit.stop)
        audit.start()
        runner = Runner(cluster, job, files, trial.limits, audit.findings, stop)
        failure = runner.run(trial.schedule, ending)
        duration_s = time.time() - runner.started
    if stop.is_set():
        raise KeyboardInterrupt
    if (behind := len(runner.round_times_s) - audit.findings.checked) > 100:
        log.info("checking the last %d rounds", behind)
    verdict = judge(
        failure,
        len(trial.schedule),
        runner.ledger.incidents,
        runner.round_times_s,
        audit.finish(),
        summarise(runner.memory.main_lives),
        trial.max_growth_mib,
        summarise(runner.memory.worker_lives),
        check_optimum(files, reference, (ending or job).settings) if files.summary.exists() else None,
    )
    verdict["expelled"] = runner.expelled
    settings = job.settings.to_json() | {"spares": job.spares, "zones": job.zones}
    return verdict | {"duration_s": round(duration_s, 1), "data": job.data, "settings": settings}


def _read_reference(trial: Trial, scratch: Path) -> Reference:
    settings = trial.job.settings
    data = open_training_data(trial.job.data, for_family(trial.options, settings), scratch, settings.folds)
    family = settings.make_family()
    textbook = Textbook(**family.to_json(), expected=family.fisher_scoring)
    return Reference(data.batches(), data.n_features, data.n_classes, textbook)


def _creeping(job: TrainingJob, reference: Reference) -> tuple[TrainingJob, TrainingJob | None]:
    """The endless job, and the one that takes it to the optimum afterwards if that is quick."""

    def changed(**settings: Any) -> TrainingJob:
        return replace(job, settings=replace(job.settings, **settings))

    if reference.parameters <= _MOST_NEWTON_COEFFICIENTS:
        ending = changed(optimizer="newton", tol=Settings.tol, max_iter=ENDLESS)
        return changed(optimizer="newton", learning_rate=_NEWTON_CREEP), ending
    curvature = reference.mean_squares()[1].sum() / 2 + 1 / (job.settings.C * reference.total_weight)
    return changed(learning_rate=float(_GD_CREEP / curvature)), None


def _check_paths(job: TrainingJob, folder: Path, overwrite: bool) -> None:
    for source in filter(None, (job.data, job.labels_file)):
        path = Path(source)
        if source == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
            raise InputError(f"{source} can be read only once, but every restart reads it: save it to a file")
    if not overwrite and folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty: use --overwrite to replace the run in it, or another --out")


def _clear(files: RunFiles) -> None:
    logs = files.folder / "logs"
    own_logs = [file for pattern in _OWN_LOGS for file in logs.glob(pattern)]
    for file in (*files.of_main_node, files.faults, files.verdict, *own_logs):
        file.unlink(missing_ok=True)
    logs.mkdir(exist_ok=True)
