"""`nestgrad demo`: the paper's cluster, trained on real data and then raced against other schemes."""

import contextlib
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from nestcore.delays import Faults
from nestdata.options import DataOptions
from nestgrad.cli.logs import configure_logs
from nestgrad.cli.options import option
from nestgrad.cli.progress import print_result, showing_progress
from nestgrad.cli.service_options import http_option, log_options, start_logs
from nestgrad.dashboard import watching
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import FleetWatch, serving
from nestgrad.mainnode.run.folder import RunFolder
from nestgrad.mainnode.run.training import RunSpec, train
from nestgrad.mainnode.settings import Settings

log = logging.getLogger(__name__)

DATA = "sample:breast-cancer"
STRAGGLERS = Faults(delay_shift=0.01, delay_rate=25.0)
"""The paper's setting, with its time unit as 20 ms."""


@click.command()
@option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Keep the four runs in folders here.")
@option("--overwrite", is_flag=True, help="Replace the runs in --out.")
@option("--rounds", type=click.IntRange(1), default=40, help="Rounds per scheme in the race.")
@option("--seed", type=int, default=0, help="For the delays and the held-out rows.")
@http_option
@log_options
def command(**values: Any) -> None:
    """Train on the breast-cancer data with 8 straggling workers, then compare three schemes."""
    start_logs(values)
    settings = Settings(workers=8, tolerance=3, seed=values["seed"])
    options = DataOptions(validation_fraction=0.2, seed=settings.seed)
    with contextlib.ExitStack() as stack:
        fleet = stack.enter_context(contextlib.closing(Fleet(settings.workers, STRAGGLERS)))
        out = values["out"] or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nestgrad-")))
        race = replace(settings, optimizer="gd", tol=0.0, max_iter=values["rounds"])
        jobs = {"model": settings} | {
            name: replace(race, scheme=name) for name in ("fixed", "nested", "cover")
        }
        folders = {
            name: stack.enter_context(RunFolder(out / name, job, overwrite=values["overwrite"]))
            for name, job in jobs.items()
        }
        server = stack.enter_context(serving(fleet))
        watch = stack.enter_context(watching(values["http"], server, settings, DATA))
        watchers = [*watch.observers, FleetWatch(fleet)]

        log.info("8 worker processes; each task takes 10 ms plus a random 40 ms on average")
        with showing_progress(settings, values, local=True) as observers:
            summary = train(
                RunSpec(DATA, settings, options, STRAGGLERS),
                folders["model"],
                server,
                [*observers, *watchers],
            )
        means_s = {}
        for name in list(jobs)[1:]:
            start_logs(values)
            log.info("timing %d rounds of %s under the same delays", race.max_iter, name)
            configure_logs(values["log_format"], quiet=True)
            watch.begin(jobs[name], DATA)
            raced = train(RunSpec(DATA, jobs[name], options, STRAGGLERS), folders[name], server, watchers)
            means_s[name] = raced["mean_round_s"]
        watch.finished(raced)

    print_result(summary, folders["model"].model if values["out"] else None)
    held_out = summary["validation"]
    print(f"\nheld-out accuracy: {held_out['accuracy']:.1%} of {held_out['rows']} rows")
    print(f"mean round time over {race.max_iter} rounds, with the same delays and the same exact gradients:")
    for name, mean_s in means_s.items():
        bar = "#" * round(30 * mean_s / max(means_s.values()))
        gain = f"{means_s['fixed'] / mean_s:.2f}x as fast as fixed" if name != "fixed" else ""
        print(f"  {name:<7}{1e3 * mean_s:6.1f} ms  {bar:<30}  {gain}".rstrip())
