"""The options that describe a training job, for `train` and `mainnode`."""

import logging
from pathlib import Path
from typing import Any

import click

from nestgrad.cli.data_options import data_options
from nestgrad.cli.options import Decorator, collect, group, option
from nestgrad.mainnode.settings import OPTIMIZERS, SCHEMES, Settings, default_tolerance

log = logging.getLogger(__name__)


def job_options(workers: int) -> Decorator:
    return group(
        click.argument("data", envvar="NESTGRAD_DATA"),
        option(
            "--out",
            type=click.Path(path_type=Path),
            required=True,
            metavar="DIR",
            help="Folder for the results.",
        ),
        option("--resume", is_flag=True, help="Continue the run in --out, if there is one."),
        option(
            "--overwrite",
            is_flag=True,
            help="Replace the run in --out; with --resume, only if it cannot go on.",
        ),
        option("--workers", type=int, default=workers, help="Slots, and shards."),
        option("--tolerance", type=int, help="Workers that may fail.  [default: by --workers, 3 of 8]"),
        option("--scheme", type=click.Choice(SCHEMES), default=Settings.scheme, help="When a round ends."),
        option(
            "--wait-timeout",
            type=float,
            default=Settings.wait_timeout,
            metavar="SECONDS",
            help="How long to wait when too few workers are connected.",
        ),
        option("--optimizer", type=click.Choice(OPTIMIZERS), default=Settings.optimizer, help="How to step."),
        option("--learning-rate", type=float, help="A fixed step for gd and nesterov.  [default: adaptive]"),
        option("--C", "C", type=float, default=Settings.C, help="Inverse penalty strength; inf for none."),
        option("--l1-ratio", type=float, default=Settings.l1_ratio, help="From 0 for L2 to 1 for L1."),
        option(
            "--fit-intercept/--no-fit-intercept", default=True, help="Whether the model has an intercept."
        ),
        option("--max-iter", type=int, default=Settings.max_iter, help="The most iterations."),
        option(
            "--tol", type=float, default=Settings.tol, help="Stop at this gradient; 0 runs all iterations."
        ),
        option("--seed", type=int, default=Settings.seed, help="For the codes, faults and validation split."),
        option("--audit", is_flag=True, help="Also log every θ and decoded gradient, to audit.jsonl."),
        data_options,
    )


def settings_from(values: dict[str, Any]) -> Settings:
    tolerance = values["tolerance"]
    if values["scheme"] == "uncoded" and (tolerance is None or 0 <= tolerance < values["workers"]):
        if tolerance:
            log.warning(
                "the uncoded scheme tolerates no failures, so --tolerance %d has no effect", tolerance
            )
        tolerance = 0
    elif tolerance is None:
        tolerance = default_tolerance(values["workers"])
    return collect(Settings, {**values, "tolerance": tolerance})
