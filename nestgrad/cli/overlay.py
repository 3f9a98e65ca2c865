"""`nestgrad overlay`: a real cluster's round times over the theory's curve."""

import logging
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from nestcore.delays import Faults
from nestcore.errors import InputError, RunError
from nestcore.records.run import Run, read_run
from nestcore.wording import counted
from nestgrad.analysis.comparison import Comparison, compare
from nestgrad.analysis.experiment import run_cluster
from nestgrad.analysis.latency import PAPER_WORKERS, SCHEMES, RoundTime, paper_faults
from nestgrad.cli.logs import configure_logs
from nestgrad.cli.options import delay_options, option, trace_option
from nestgrad.mainnode.settings import default_tolerance
from nestgrad.report import canvas, curves, text

log = logging.getLogger(__name__)

# Nothing is injected for signalling: the real cluster pays a real round trip, which is measured.
DEFAULT_FAULTS = replace(paper_faults(unit_s=0.02), signal_delay=0.0)


@click.command("overlay")
@click.argument("folders", metavar="[RUN_DIR]...", nargs=-1, type=click.Path(path_type=Path))
@option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="runs/overlay",
    help="Folder for the plot and the new runs.",
)
@option("--scheme", "schemes", type=click.Choice(SCHEMES), multiple=True, help="Only this one; repeatable.")
@option("--workers", type=int, default=PAPER_WORKERS, help="Number of worker processes.")
@option("--tolerance", type=int, help="Workers that may fail.  [default: as for train, 3 of 8]")
@option("--rounds", type=click.IntRange(min=1), default=1000, help="Rounds for each scheme.")
@option("--seed", type=int, default=0, help="Seed of the injected delays.")
@delay_options
@trace_option
@option("--max-gap", type=float, help="Exit with 1 if a run is further than this from the theory.")
@option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="[default: overlay.png in --out]")
def command(
    folders: tuple[Path, ...],
    out: Path,
    schemes: tuple[str, ...],
    workers: int,
    tolerance: int | None,
    rounds: int,
    seed: int,
    max_gap: float | None,
    as_json: bool,
    plot: Path | None,
    **delays: Any,
) -> None:
    """Draw a real cluster's distribution of round time over the theory's, and give the largest gap.

    Without RUN_DIR it trains once with each scheme, by default at the paper's setting in units of 20 ms:
    --delay-shift 0.01 --delay-rate 25 --fail-prob 0.05. With RUN_DIR it uses those earlier runs.
    """
    configure_logs()
    plot = plot or out / "overlay.png"
    canvas.check_plot_path(plot)
    if max_gap is not None and not 0 <= max_gap <= 1:
        raise InputError(f"--max-gap must be a share from 0 to 1, such as 0.06, not {max_gap:g}")
    if folders:
        _refuse_options_for_new_runs({"schemes", "workers", "tolerance", "rounds", "seed", *delays})
        runs = [read_run(folder) for folder in folders]
    else:
        faults = replace(
            Faults() if delays["delay_trace"] else DEFAULT_FAULTS,
            **{name: value for name, value in delays.items() if value is not None},
        )
        tolerance = default_tolerance(workers) if tolerance is None else tolerance
        settings = [RoundTime(name, workers, tolerance, faults) for name in dict.fromkeys(schemes or SCHEMES)]
        runs = _measure(settings, rounds, seed, out)
    comparisons = [compare(run) for run in runs]
    canvas.save(curves.draw_overlay(comparisons), plot)
    log.info("drew %s", plot)
    click.echo(text.to_json([_record(one) for one in comparisons]) if as_json else _table(comparisons))
    worst = max(comparisons, key=lambda one: one.gap)
    if max_gap is not None and worst.gap > max_gap:
        raise RunError(f"{worst.run.folder} is {worst.gap:.3f} from the theory, above --max-gap {max_gap:g}")


def _refuse_options_for_new_runs(names: set[str]) -> None:
    context = click.get_current_context()
    for parameter in context.command.params:
        if (
            parameter.name in names
            and context.get_parameter_source(parameter.name) is ParameterSource.COMMANDLINE
        ):
            raise InputError(
                f"{parameter.opts[0]} sets up a new run: leave it out, or leave out the run folders"
            )


def _measure(settings: list[RoundTime], rounds: int, seed: int, out: Path) -> list[Run]:
    for setting in settings:  # all of them first, so that no refusal comes minutes in
        if setting.faults.delay_rate == math.inf and not setting.faults.delay_trace:
            raise InputError("an overlay needs random delays: give a finite --delay-rate, or --delay-trace")
        if setting.unfinished > 0.9:
            raise InputError(
                f"{text.percent(setting.unfinished)} of {setting.scheme} rounds could not finish: "
                "lower --fail-prob, or pick other schemes with --scheme"
            )
        if (folder := out / setting.scheme).exists():
            raise InputError(f"{folder} exists: choose another --out, or give it as RUN_DIR to use it again")
    runs = []
    for setting in settings:
        log.info("%s: %s of about %s", setting.scheme, counted(rounds, "round"), text.duration(setting.mean))
        runs.append(run_cluster(setting, rounds, seed, out / setting.scheme))
    return runs


def _record(one: Comparison) -> dict[str, object]:
    return {
        "folder": str(one.run.folder),
        **asdict(one.theory),
        "simulated": one.theory.simulated,
        "query": one.run.rounds[0].query,
        "rounds": len(one.run.rounds),
        "overhead_s": one.overhead_s,
        "gap": one.gap,
        "chance_gap": one.chance_gap,
        "measured": {"mean": one.mean_s, "unfinished": one.unfinished},
        "theory": {"mean": one.theory.mean, "unfinished": one.theory.unfinished},
    }


def _table(comparisons: list[Comparison]) -> str:
    header = ["scheme", "rounds", "overhead", "mean", "theory", "unfinished", "theory", "gap", "by chance"]
    rows = (
        [
            one.run.scheme,
            f"{len(one.run.rounds):,}",
            *map(text.duration, (one.overhead_s or 0, one.mean_s)),
            "~" * one.theory.simulated + text.duration(one.theory.mean),
            *map(text.percent, (one.unfinished, one.theory.unfinished)),
            f"{one.gap:.3f}",
            f"<{one.chance_gap:.3f}",
        ]
        for one in comparisons
    )
    return text.table(header, rows) + "\n~ Simulated." * any(one.theory.simulated for one in comparisons)
