"""One whole run of `nestgrad chaos`: from the data and a schedule to the verdict."""

import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nestcore.errors import InputError
from nestdata.intake.training import open_training_data
from nestdata.options import DataOptions
from nestgrad.chaos.audit import Audit, promised_error
from nestgrad.chaos.cluster import Cluster
from nestgrad.chaos.job import Job
from nestgrad.chaos.ledger import Limits
from nestgrad.chaos.memory import summarise
from nestgrad.chaos.reference import Reference
from nestgrad.chaos.runner import Runner
from nestgrad.chaos.schedule import Fault
from nestgrad.chaos.verdict import judge
from nestgrad.mainnode.run.folder import RunFolder

log = logging.getLogger(__name__)

_CREEP = 1e-3
"""The share of a full step that the default job takes. Once θ settles, a stale gradient would look right."""
_OWN_FILES = ("faults.jsonl", "verdict.json", "logs/main-node.log", "logs/relay.log", "logs/worker-*.log")


@dataclass(frozen=True)
class Trial:
    job: Job
    options: DataOptions
    schedule: list[Fault]
    limits: Limits
    max_growth_mib: float | None
    creeps: bool
    """Whether to choose a learning rate so small that training never ends."""


def conduct(
    trial: Trial, make_cluster: Callable[[Job, Path], Cluster], folder: Path, overwrite: bool
) -> dict[str, Any]:
    job = trial.job
    _check_paths(job, folder, overwrite)
    with contextlib.ExitStack() as stack:
        with RunFolder(folder, job.settings, overwrite=True) as run:
            data = open_training_data(job.data, trial.options, run.scratch)
            reference = Reference(data.batches(), data.n_features, data.n_classes)
            if trial.creeps:
                curvature = reference.curvature_bound() + 1 / (job.settings.C * reference.total_weight)
                job = replace(job, settings=replace(job.settings, learning_rate=_CREEP / curvature))
            cluster = stack.enter_context(contextlib.closing(make_cluster(job, folder)))
            cluster.check()
            _clear(run)  # only now that no bad input is left to find
        cluster.prepare()
        audit = Audit(run.audit, reference, promised_error(job.settings))
        stack.callback(audit.stop)
        audit.start()
        runner = Runner(cluster, job, folder, trial.limits, audit.findings)
        failure = runner.run(trial.schedule)
        duration_s = time.time() - runner.started
    if behind := max(0, len(runner.round_times_s) - audit.findings.checked):
        log.info("checking the last %d rounds", behind)
    verdict = judge(
        failure,
        len(trial.schedule),
        runner.ledger.incidents,
        runner.round_times_s,
        audit.finish(),
        summarise(runner.memory),
        trial.max_growth_mib,
    )
    settings = job.settings.to_json() | {"spares": job.spares}
    return verdict | {"duration_s": round(duration_s, 1), "data": job.data, "settings": settings}


def _check_paths(job: Job, folder: Path, overwrite: bool) -> None:
    for source in filter(None, (job.data, job.labels_file)):
        path = Path(source)
        if source == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
            raise InputError(f"{source} can be read only once, but every restart reads it: save it to a file")
    if not overwrite and folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty: use --overwrite to replace the run in it, or another --out")


def _clear(run: RunFolder) -> None:
    run.begin()
    for pattern in _OWN_FILES:
        for file in run.path.glob(pattern):
            file.unlink()
    (run.path / "logs").mkdir(exist_ok=True)
