"""The options that describe a training job, for `train` and `mainnode`."""

import logging
from pathlib import Path
from typing import Any

import click

from nestcore.schemes import SCHEMES
from nestdata.formulas.parsing import parse_formula
from nestgrad.cli.data_options import data_options
from nestgrad.cli.model_options import model_options, penalty_from
from nestgrad.cli.options import Decorator, collect, group, option
from nestgrad.mainnode.loading import READ_BY
from nestgrad.mainnode.settings import OPTIMIZERS, VERIFY, Settings, default_tolerance, error_settings

log = logging.getLogger(__name__)


def job_options(workers: int, verify: str | None = None) -> Decorator:
    return group(
        click.argument("data", envvar="NESTGRAD_DATA"),
        option("--out", required=True, metavar="DIR_OR_URL", help="Folder or bucket URL for the results."),
        option(
            "--work-dir",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="For the local copy of a run in a bucket.  [default: ~/.cache/nestgrad]",
        ),
        option("--resume", is_flag=True, help="Continue the run in --out, if there is one."),
        option(
            "--overwrite",
            is_flag=True,
            help="Replace the run in --out; with --resume, only if it cannot go on.",
        ),
        model_options,
        option("--workers", type=int, default=workers, help="Slots, and shards."),
        option("--tolerance", type=int, help="Workers that may fail.  [default: by --workers, 3 of 8]"),
        option(
            "--scheme", type=click.Choice(list(SCHEMES)), default=Settings.scheme, help="When a round ends."
        ),
        option(
            "--verify",
            type=click.Choice(VERIFY),
            default=verify,
            show_default=bool(verify) or "off for local workers, otherwise final",
            help="Which sums two workers must confirm: those that the results rest on, or all.",
        ),
        option(
            "--wait-timeout",
            type=float,
            default=Settings.wait_timeout,
            metavar="SECONDS",
            help="How long to wait when rounds cannot go on.",
        ),
        option(
            "--optimizer",
            type=click.Choice(list(OPTIMIZERS)),
            default=Settings.optimizer,
            help="How to step.",
        ),
        option(
            "--learning-rate",
            type=float,
            help="A fixed step for gd, nesterov or newton.  [default: adaptive]",
        ),
        option("--max-iter", type=int, default=Settings.max_iter, help="The most iterations."),
        option(
            "--tol",
            type=float,
            default=Settings.tol,
            help="How close to the optimum to get; 0 runs all iterations.",
        ),
        option("--seed", type=int, default=Settings.seed, help="For the codes, faults and validation split."),
        option("--audit", is_flag=True, help="Also log every θ and decoded gradient, to audit.jsonl."),
        option("--read-by", type=click.Choice(READ_BY), default="auto", help="Who reads the files."),
        data_options,
    )


def settings_from(values: dict[str, Any]) -> Settings:
    tolerance = values["tolerance"]
    workers, scheme = values["workers"], SCHEMES[values["scheme"]]
    if tolerance is None:
        tolerance = scheme.tolerance_for(default_tolerance(workers))
    elif 0 < tolerance < workers and not scheme.redundant:
        text = "the %s scheme tolerates no failures, so --tolerance %d has no effect"
        log.warning(text, values["scheme"], tolerance)
        tolerance = 0
    errors = error_settings(
        values["standard_errors"], values.get("covariance"), bool(values.get("cluster_by"))
    )
    if formula := values.get("formula"):
        values = values | {"fit_intercept": values["fit_intercept"] and parse_formula(formula).has_intercept}
    return collect(Settings, {**values, **penalty_from(values), **errors, "tolerance": tolerance})
