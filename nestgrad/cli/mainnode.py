"""`nestgrad mainnode`: the main node as a service, for workers started elsewhere."""

import contextlib
import itertools
import logging
import math
import time
from typing import Any

import click

from nestcore.errors import FolderBusyError, InputError
from nestcore.wire.access import Address
from nestgrad.cli.data_options import data_options_from
from nestgrad.cli.job_options import job_options, settings_from
from nestgrad.cli.main import Invocation
from nestgrad.cli.options import option
from nestgrad.cli.progress import print_result, showing_progress
from nestgrad.cli.service_options import access_from, service_options, start_logs
from nestgrad.dashboard import watching
from nestgrad.mainnode.optimisers.objective import DivergedError
from nestgrad.mainnode.run.folder import RunFolder
from nestgrad.mainnode.run.training import Run, train
from nestgrad.mainnode.run.upload import open_run_folder, publish
from nestgrad.mainnode.serving.server import Server

log = logging.getLogger(__name__)

_LOCK_INTERVAL_S = 0.2


def _enter_when_free(stack: contextlib.ExitStack, folder: RunFolder, timeout_s: float) -> None:
    """A replacement may start before the main node that it replaces has stopped."""
    deadline = time.monotonic() + timeout_s
    for attempt in itertools.count():
        try:
            stack.enter_context(folder)
            return
        except FolderBusyError:
            if time.monotonic() >= deadline:
                raise
        if not attempt:
            log.info("waiting up to %g s for another main node to leave %s", timeout_s, folder.path)
        time.sleep(_LOCK_INTERVAL_S)


@click.command()
@job_options(workers=8)
@option(
    "--listen", default="127.0.0.1:50051", metavar="HOST:PORT", help="Beyond loopback this needs a token."
)
@option("--insecure", is_flag=True, help="Let anyone who reaches --listen join, without a token.")
@option(
    "--linger",
    type=click.FloatRange(0, 86400),
    default=1.0,
    metavar="SECONDS",
    help="After training, stay this long to send late workers home.",
)
@option(
    "--lock-timeout",
    type=click.FloatRange(0),
    default=5.0,
    metavar="SECONDS",
    help="With --resume, wait this long for another main node to leave --out.",
)
@service_options
def command(**values: Any) -> None:
    """Train on DATA with the workers that connect to --listen.

    Workers may start before or after this. The join token is NESTGRAD_TOKEN or --token-file.
    """
    start_logs(values)
    click.get_current_context().ensure_object(Invocation).restartable = values["resume"]
    settings, access = settings_from(values), access_from(values)
    listen = Address.parse(values["listen"], "--listen")
    for name in ("linger", "lock_timeout"):
        if math.isnan(values[name]):  # which passes for being within any range
            raise InputError(f"--{name.replace('_', '-')} must be a number of seconds, not nan")
    run = Run(
        values["data"], settings, data_options_from(values), audit=values["audit"], read_by=values["read_by"]
    )
    with contextlib.ExitStack() as stack:
        folder = open_run_folder(
            values["out"], settings, values["resume"], values["overwrite"], values["work_dir"]
        )
        _enter_when_free(stack, folder, values["lock_timeout"] if values["resume"] else 0)
        server = stack.enter_context(contextlib.closing(Server(listen, access)))
        security = ("mutual TLS" if access.tls_ca else "TLS") if access.tls_cert else "no TLS"
        token = "join token" if access.token else "no token"
        fields = {"event": "listening", "port": server.address.port}
        log.info("listening on %s (%s, %s)", server.address, token, security, extra={"fields": fields})
        if not (access.token or listen.is_loopback):
            log.warning(
                "with --insecure, anyone who reaches this port can read the data and corrupt the model"
            )
        watch = stack.enter_context(watching(values["http"], server, settings, values["data"]))
        with showing_progress(settings, values, local=False) as observers:
            try:
                summary = train(run, folder, server, [*observers, *watch.observers])
            except DivergedError as error:  # after any other failure, workers wait for a --resume
                server.dismiss(str(error))
                raise
        model = publish(folder)
        watch.finished(summary)
        server.dismiss()
        print_result(summary, model)
        time.sleep(values["linger"])
