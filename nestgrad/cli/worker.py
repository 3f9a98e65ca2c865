"""`nestgrad worker`."""

import contextlib
import logging
import mmap
import os
import signal
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from nestcore.errors import NestgradError
from nestcore.limits import MAX_WORKERS
from nestcore.machine import machine_name
from nestgrad.cli.logs import report_error
from nestgrad.cli.main import explain, unwind
from nestgrad.cli.options import fault_options, faults_from, option
from nestgrad.cli.service_options import access_from, service_options, start_logs, threads_option
from nestgrad.local.blas import blas_environment
from nestgrad.local.forks import Forks

if TYPE_CHECKING:
    from nestgrad.worker.service import WorkerSettings

log = logging.getLogger(__name__)

_REST_AFTER_CRASH_S = 0.1


@click.command()
@option(
    "--connect",
    default="127.0.0.1:50051",
    metavar="HOST:PORT,...",
    help="The main node, and its standbys after commas.",
)
@option(
    "--connect-timeout",
    type=float,
    default=600.0,
    metavar="SECONDS",
    help="Give up after this long without a main node.",
)
@option("--name", help="For the main node's log.  [default: host/pid]")
@option(
    "--zone",
    default="",
    metavar="NAME",
    help="Copies of the data go to different zones.  [default: this machine]",
)
@option(
    "--processes",
    type=click.IntRange(1, MAX_WORKERS),
    metavar="N",
    help="Run N workers, and restart those that crash.",
)
@option(
    "--data-root",
    multiple=True,
    metavar="PATH_OR_URL",
    help="Let this worker read data from under here. Repeat it for several places.",
)
@option("--allow", multiple=True, metavar="MODULE:FUNCTION", help="A loss that it may import. Repeatable.")
@threads_option
@fault_options
@option("--tls-server-name", metavar="NAME", help="The name in the main node's certificate, if not its host.")
@service_options
def command(**values: Any) -> None:
    """Work for the main node at --connect. Exits 0 only when training is over.

    The join token is NESTGRAD_TOKEN or --token-file.
    """
    start_logs(values)
    os.environ.update(blas_environment(values["threads"]))  # before NumPy is imported
    from nestcore.wire.access import Address
    from nestgrad.worker.service import run_worker

    settings, processes = worker_settings_from(values), values["processes"]
    connected = mmap.mmap(-1, processes or 1)  # a byte for each, which its fork can write

    def work(index: int) -> None:
        named = (
            replace(settings, name=f"{settings.name}/{index}") if processes and settings.name else settings
        )
        run_worker(named, lambda up: connected.__setitem__(index, up))

    with contextlib.ExitStack() as stack:
        if values["http"]:
            from nestcore.probes import serving_probes

            address = Address.parse(values["http"], "--http")
            stack.enter_context(serving_probes(address, lambda: True, lambda: any(connected[:])))
        if processes:
            raise click.exceptions.Exit(_supervise(work, processes))
        work(0)


def _supervise(work: Callable[[int], None], processes: int) -> int:
    """A worker that crashes is restarted. The first to end by itself speaks for all, with its exit code."""
    from nestgrad.worker.service import CRASH_EXIT_CODE

    def reporting(index: int) -> int:
        try:
            work(index)
        except (NestgradError, OSError, MemoryError) as error:
            report_error((ending := explain(error, restartable=True)).cause)
            return ending.exit_code
        return 0

    signal.signal(signal.SIGTERM, unwind)
    with contextlib.closing(Forks(reporting)) as forks:
        for index in range(processes):
            forks.start(index)
        while True:
            forks.wait()
            for index, code in forks.ended():
                if code >= 0 and code != CRASH_EXIT_CODE:
                    return code
                log.warning("worker %d of %d has crashed; starting it again", index + 1, processes)
                time.sleep(_REST_AFTER_CRASH_S)
                forks.start(index)


def worker_settings_from(values: dict[str, Any]) -> "WorkerSettings":
    from nestcore.wire.access import Address
    from nestgrad.worker.service import WorkerSettings

    connect = [Address.parse(one.strip(), "--connect") for one in values["connect"].split(",")]
    return WorkerSettings(
        connect,
        access_from(values),
        faults_from(values),
        values["connect_timeout"],
        values["name"] or "",
        values["zone"],
        values["data_root"],
        values["allow"],
        machine_name(),
    )
