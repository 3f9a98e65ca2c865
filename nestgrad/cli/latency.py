"""`nestgrad latency`: the distribution of round time."""

import logging
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import numpy as np

from nestcore.errors import InputError
from nestcore.wording import counted
from nestgrad.analysis.latency import PAPER_WORKERS, SCHEMES, RoundTime, horizon_s
from nestgrad.cli.logs import configure_logs
from nestgrad.cli.options import delay_options, faults_from, option, trace_option
from nestgrad.mainnode.settings import default_tolerance
from nestgrad.report import text

log = logging.getLogger(__name__)


@click.command("latency")
@option("--scheme", type=click.Choice([*SCHEMES, "all"]), default="nested", help="`all` compares them.")
@option("--workers", type=int, default=PAPER_WORKERS, help="Number of workers, and of shards.")
@option("--tolerance", type=int, help="Workers that may fail.  [default: as for train, 3 of 8]")
@delay_options
@trace_option
@option("--at", metavar="T,T,...", help="Times in seconds at which to give P(T <= t).")
@option("--quantiles", metavar="Q,Q,...", default="0.5,0.9,0.99", help="Shares of all rounds.")
@option(
    "--simulate", type=int, metavar="ROUNDS", help="Simulate so many.  [default: where there is no formula]"
)
@option("--json", "as_json", is_flag=True, help="Print JSON in place of the tables.")
@option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="Also draw a .png, .svg or .pdf.")
def command(
    scheme: str,
    workers: int,
    tolerance: int | None,
    at: str | None,
    quantiles: str,
    simulate: int | None,
    as_json: bool,
    plot: Path | None,
    **delays: Any,
) -> None:
    """Calculate the distribution of round time T. No cluster is started.

    \b
    The paper's setting:
      nestgrad latency --scheme all --delay-shift 0.5 --delay-rate 0.5 \\
        --signal-delay 0.1 --fail-prob 0.05
    """
    configure_logs()
    faults = faults_from(delays)
    tolerance = default_tolerance(workers) if tolerance is None else tolerance
    theories = [
        RoundTime(name, workers, tolerance, faults, simulate)
        for name in (SCHEMES if scheme == "all" else [scheme])
    ]
    shares = _numbers("--quantiles", quantiles)
    times = _even_times(horizon_s(theories)) if at is None else _numbers("--at", at)
    if not faults.delay_shift and faults.delay_rate == math.inf and not faults.delay_trace:
        log.warning(
            "tasks take no time here: describe them with --delay-shift and --delay-rate, or --delay-trace"
        )
    results = [
        {
            "scheme": one.scheme,
            "workers": one.workers,
            "tolerance": one.tolerance,
            "faults": asdict(faults),
            "t": times,
            "cdf": one.cdf(times).tolist(),
            "mean": one.mean,
            "quantiles": dict(zip(map(str, shares), one.quantile(shares).tolist(), strict=True)),
            "unfinished": one.unfinished,
            "simulated": one.simulated,
            "simulated_rounds": one.simulated_rounds,
        }
        for one in theories
    ]
    if plot:
        from nestgrad.report import canvas, curves  # matplotlib takes longer to load than the sums take

        canvas.save(curves.draw_theory(theories), plot)
    if as_json:
        click.echo(text.to_json(results if scheme == "all" else results[0]))
    else:
        click.echo(f"{counted(workers, 'worker')}: {text.describe(faults)}\n")
        click.echo(_tables(results))


def _numbers(flag: str, listed: str) -> list[float]:
    try:
        numbers = [float(word) for word in listed.split(",")]
    except ValueError:
        numbers = [math.nan]
    if any(map(math.isnan, numbers)):
        raise InputError(f"{flag} must be numbers with commas between them, as in 0.5,0.9; got {listed!r}")
    return numbers


def _even_times(end_s: float) -> list[float]:
    """About ten round numbers up to `end_s`."""
    decade = 10.0 ** math.floor(math.log10(end_s / 12))
    step = next(decade * digit for digit in (1, 2, 5, 10) if decade * digit >= end_s / 12)
    return [float(f"{time:.6g}") for time in step * np.arange(1, math.ceil(end_s / step) + 1)]


def _tables(results: list[dict[str, Any]]) -> str:
    def row(name: str, cells: Any) -> list[str]:
        return [name, *map(cells, results)]

    def quantile_row(share: str) -> list[str]:
        name = f"{100 * float(share):g}% of rounds done by"
        return row(name, lambda one: text.duration(one["quantiles"][share]))

    def cdf_row(index: int, time: float) -> list[str]:
        return row(f"P(T <= {time:g} s)", lambda one: f"{one['cdf'][index]:.{2 if one['simulated'] else 6}f}")

    return text.table(
        row("scheme", lambda one: one["scheme"]),
        [
            row("tolerance", lambda one: str(one["tolerance"])),
            row(
                "method",
                lambda one: f"{one['simulated_rounds']:,} simulated" if one["simulated"] else "exact",
            ),
            row("cannot finish", lambda one: text.percent(one["unfinished"])),
            row("mean of finished rounds", lambda one: text.duration(one["mean"])),
            *map(quantile_row, results[0]["quantiles"]),
            row("", lambda one: ""),
            *(cdf_row(index, time) for index, time in enumerate(results[0]["t"])),
        ],
    )
