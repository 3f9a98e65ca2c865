"""`nestgrad train`: a main node in this process, and its workers in others."""

import contextlib
from typing import Any

import click

from nestgrad.cli.data_options import data_options_from
from nestgrad.cli.host_options import host_fleet_from, host_options, settings_on_hosts, wants_hosts
from nestgrad.cli.job_options import job_options, settings_from
from nestgrad.cli.options import fault_options, faults_from, option
from nestgrad.cli.service_options import http_option, log_options, start_logs, threads_option
from nestgrad.local.fleet import Fleet
from nestgrad.mainnode.settings import default_workers


@click.command()
@job_options(workers=default_workers())
@fault_options
@threads_option
@option("--spares", type=click.IntRange(0, 256), default=0, help="Workers to start beyond --workers.")
@host_options
@http_option
@log_options
def command(**values: Any) -> None:
    """Train on DATA with worker processes on this machine, on --hosts, or in a --slurm allocation.

    DATA is a file, a folder of part files, a URL, sample:breast-cancer, sample:iris or sample:digits.
    """
    start_logs(values)
    faults = faults_from(values)
    values["verify"] = values["verify"] or ("final" if wants_hosts(values) else "off")
    with contextlib.ExitStack() as stack:
        if wants_hosts(values):
            hosts = stack.enter_context(contextlib.closing(host_fleet_from(values, faults)))
            settings, fleet = settings_on_hosts(values, hosts), None
        else:
            settings = settings_from(values)
            fleet = Fleet(settings.workers + values["spares"], faults, values["threads"])
            stack.callback(fleet.close)
        # Imported only now, so that the workers' imports run alongside ours.
        from nestgrad.cli.progress import print_result, showing_progress
        from nestgrad.dashboard import watching
        from nestgrad.local.serving import FleetWatch, serving
        from nestgrad.mainnode.run.folder import RunFolder, open_store
        from nestgrad.mainnode.run.training import RunSpec, train

        run = RunSpec(
            values["data"], settings, data_options_from(values), faults, values["audit"], values["read_by"]
        )
        store = open_store(values["out"], values["work_dir"])
        with (
            RunFolder(store, settings, values["resume"], values["overwrite"]) as folder,
            serving(fleet, folder.scratch) if fleet else hosts.serving() as server,
            watching(values["http"], server, settings, run.data) as watch,
        ):
            with showing_progress(settings, values, local=bool(fleet)) as observers:
                observers = [*observers, *watch.observers, *([FleetWatch(fleet)] if fleet else [])]
                summary = train(run, folder, server, observers)
            model = folder.finish()
            watch.finished(summary)
    print_result(summary, model)
