"""`nestgrad plan`: round time against storage, and what to choose."""

import logging
import math
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from nestcore.delays import Faults, read_trace
from nestcore.errors import InputError
from nestcore.limits import MAX_WORKERS
from nestcore.records.run import Run, read_run
from nestcore.wording import counted, printable
from nestgrad.analysis.comparison import Comparison
from nestgrad.analysis.fit import fit_delays
from nestgrad.analysis.latency import PAPER_WORKERS, POOLED, SCHEMES, RoundTime
from nestgrad.analysis.planner import MAX_UNFINISHED, SLACK, Candidate, Plan, affordable_tolerance, plan
from nestgrad.cli.logs import configure_logs
from nestgrad.cli.options import delay_options, option, trace_option
from nestgrad.report import text

log = logging.getLogger(__name__)

_TABLE_ROWS = 16
_POOR_FIT = 0.05  # beyond what sampling explains


@click.command("plan")
@click.argument("folder", metavar="[RUN_DIR]", required=False, type=click.Path(path_type=Path))
@option(
    "--workers", type=int, help=f"Number of workers.  [default: the run's, the trace's, or {PAPER_WORKERS}]"
)
@delay_options
@trace_option
@option("--memory", metavar="SIZE", help="What one worker may store, such as 4GB or 512MiB.")
@option("--data-size", metavar="SIZE", help="All the data, in memory.  [default: the run's]")
@option("--scheme", "schemes", type=click.Choice(SCHEMES), multiple=True, help="Only this one; repeatable.")
@option("--max-tolerance", type=int, help="Try every tolerance up to this.  [default: as far as it helps]")
@option("--max-unfinished", type=float, default=MAX_UNFINISHED, help="Share of rounds that may need a retry.")
@option("--slack", type=float, default=SLACK, help="Accept a mean this much above the best, to store less.")
@option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="Also draw a .png, .svg or .pdf.")
def command(
    folder: Path | None,
    workers: int | None,
    memory: str | None,
    data_size: str | None,
    schemes: tuple[str, ...],
    max_tolerance: int | None,
    max_unfinished: float,
    slack: float,
    as_json: bool,
    plot: Path | None,
    **delays: Any,
) -> None:
    """Weigh round time against storage, and recommend a scheme and a tolerance.

    The delays come from the options or a trace, or are fitted to the log in RUN_DIR, the --out folder of an
    earlier run. An option given with RUN_DIR replaces the fitted value.
    """
    configure_logs()
    memory_bytes, data_bytes = _bytes("--memory", memory), _bytes("--data-size", data_size)
    faults, fit = Faults(), None
    if folder:
        if delays["delay_trace"]:
            raise InputError("RUN_DIR and --delay-trace both give the task times: leave one of them out")
        run, faults, fit = _fit(read_run(folder))
        data_bytes = data_bytes or run.data_bytes
        if workers not in (None, run.workers):
            log.warning(
                "task times were fitted with %d workers and are not rescaled to other shards", run.workers
            )
        workers = run.workers if workers is None else workers
    faults = replace(faults, **{name: value for name, value in delays.items() if value is not None})
    if faults.delay_trace:
        columns = len(read_trace(faults.delay_trace)[0])
        workers = columns if workers is None else workers
        if 0 < workers < columns:
            log.warning(
                "only the first %d of the trace's %d columns are used, as in a real run", workers, columns
            )
    elif not folder and not faults.delay_shift and faults.delay_rate == math.inf:
        raise InputError(
            "a plan needs task times: give --delay-shift and --delay-rate, --delay-trace, "
            "or an earlier run's folder"
        )
    result = plan(
        PAPER_WORKERS if workers is None else workers,
        faults,
        memory_bytes=memory_bytes,
        data_bytes=data_bytes,
        schemes=schemes or SCHEMES,
        max_tolerance=max_tolerance,
        max_unfinished=max_unfinished,
        slack=slack,
    )
    if not result.meets_target:
        log.warning("no candidate meets --max-unfinished: allow more storage, or accept more retries")
    if result.workers > MAX_WORKERS:
        log.warning("this is a calculation only: a real cluster has at most %d workers", MAX_WORKERS)
    if plot:
        from nestgrad.report import canvas, curves  # matplotlib is slow to load

        canvas.save(curves.draw_plan(result), plot)
    if as_json:
        click.echo(text.to_json({**asdict(result), "meets_target": result.meets_target, "fit": fit}))
        return
    if fit:
        sentence = (
            f"Fitted to {printable(str(folder))}: {fit['finished_tasks']:,} finished tasks and "
            f"{fit['cut_short_tasks']:,} cut short. The fit is within {fit['gap']:.3f} of that run's "
            "round-time distribution."
        )
        click.echo(text.paragraph(sentence + "".join(f" Note: {note}." for note in fit["notes"])) + "\n")
    click.echo(f"{counted(result.workers, 'worker')}: {text.describe(faults)}")
    if memory_bytes:
        limit = min(result.workers - 1, affordable_tolerance(result.workers, memory_bytes, data_bytes))
        click.echo(f"{text.size(memory_bytes)} a worker allows a tolerance of up to {limit}")
    click.echo(f"\n{_trade_off(result, data_bytes)}\n\n{_advice(result, data_bytes)}")


def _bytes(flag: str, given: str | None) -> int | None:
    if given is None:
        return None
    found = re.fullmatch(r"(\d{1,18}(?:\.\d+)?(?:e\d\d?)?) *(?:([kmgtp])(i?))?b?", given.strip().lower())
    if found:
        number, prefix, binary = found.groups()
        if count := round(float(number) * (1024 if binary else 1000) ** " kmgtp".index(prefix or " ")):
            return int(count)
    raise InputError(f"{flag} must be a size above 0, such as 500MB, 1.5GB or 4GiB, not {given!r}")


def _fit(run: Run) -> tuple[Run, Faults, dict[str, Any]]:
    """Returns the part of the run that was fitted, too."""
    fit, run = fit_delays(run), run.parts()[0]
    check = Comparison(run, RoundTime(run.scheme, run.workers, run.tolerance, fit.faults))
    if check.gap > check.chance_gap + _POOR_FIT:
        log.warning(
            "the delay model describes this run poorly (gap %.2f), so take the plan as a rough guide: "
            "it assumes workers that are alike and independent",
            check.gap,
        )
    return run, fit.faults, {**asdict(fit), "gap": check.gap}


def _storage(result: Plan, tolerance: int, data_bytes: int | None) -> str:
    share = (tolerance + 1) / result.workers
    return text.size(share * data_bytes) if data_bytes else text.percent(share)


def _trade_off(result: Plan, data_bytes: int | None) -> str:
    cells = {(one.scheme, one.tolerance): one for one in result.candidates}
    tolerances = sorted({one.tolerance for one in result.candidates})
    if len(tolerances) > _TABLE_ROWS:
        ladder = {0, *(2**power for power in range(12)), tolerances[-1]}
        ladder |= {one.tolerance + step for one in result.best.values() for step in (-1, 0, 1)}
        tolerances = [tolerance for tolerance in tolerances if tolerance in ladder]

    def cell(one: Candidate | None) -> str:
        if one is None:
            return ""
        mark = "* " if one == result.recommended else ""
        mean = "~" * one.simulated + text.duration(one.mean_s) if one.usually_finishes else "-"
        return f"{mark}{mean} {f'({text.percent(one.unfinished)})':>10}"

    rows = (
        [str(s), _storage(result, s, data_bytes), *(cell(cells.get((scheme, s))) for scheme in result.best)]
        for s in tolerances
    )
    caption = "Mean time of the rounds that finish (and the share that cannot):\n"
    lines = caption + text.table(["tolerance", "stored", *result.best], rows)
    if any(one.simulated for one in result.candidates):
        lines += "\n~ Simulated."
        if result.best.keys() & POOLED:
            lines += " The many messages of pool are taken as free, so short tasks will gain less."
    return lines


def _advice(result: Plan, data_bytes: int | None) -> str:
    chosen = result.recommended
    theory = RoundTime(chosen.scheme, result.workers, chosen.tolerance, result.faults)
    slowest_s = math.inf if theory.simulated else theory.quantile(0.99)  # a quick simulation has no tail
    tail = f", and 99% are done by {text.duration(slowest_s)}" if slowest_s < math.inf else ""
    pace = f"A {'simulated ' * theory.simulated}round takes {text.duration(chosen.mean_s)} on average{tail}."
    stored = _storage(result, chosen.tolerance, data_bytes) + ("" if data_bytes else " of the data")
    if chosen.mean_s == math.inf:
        pace = "No round finishes."
    sentences = f"Why: {result.reason}. {pace} A worker stores {stored}."
    flags = f"--scheme {chosen.scheme} --workers {result.workers} --tolerance {chosen.tolerance}"
    return f"* Recommended: {flags}\n{text.paragraph(sentences)}"
