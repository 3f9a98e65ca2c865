"""`nestgrad worker`."""

import contextlib
import os
import threading
from typing import TYPE_CHECKING, Any

import click

from nestgrad.cli.options import fault_options, faults_from, option
from nestgrad.cli.service_options import access_from, service_options, start_logs, threads_option
from nestgrad.local.blas import blas_environment

if TYPE_CHECKING:
    from nestgrad.worker.service import WorkerSettings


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
@option("--zone", default="", metavar="NAME", help="Copies of the data go to different zones.")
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

    settings = worker_settings_from(values)
    connected = threading.Event()
    with contextlib.ExitStack() as stack:
        if values["http"]:
            from nestcore.probes import serving_probes

            stack.enter_context(
                serving_probes(Address.parse(values["http"], "--http"), lambda: True, connected.is_set)
            )
        run_worker(settings, lambda up: connected.set() if up else connected.clear())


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
    )
