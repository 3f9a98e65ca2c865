"""`nestgrad mainnode`: the main node as a service, for workers started elsewhere."""

import contextlib
import logging
import math
import time
from typing import Any

import click

from nestcore.errors import InputError
from nestcore.wire.access import Address
from nestgrad.cli.data_options import data_options_from
from nestgrad.cli.job_options import job_options, settings_from
from nestgrad.cli.options import option
from nestgrad.cli.progress import print_result, showing_progress
from nestgrad.cli.service_options import access_from, service_options, start_logs
from nestgrad.mainnode.optimisers.objective import DivergedError
from nestgrad.mainnode.run.folder import RunFolder
from nestgrad.mainnode.run.training import Run, train
from nestgrad.mainnode.serving.server import Server

log = logging.getLogger(__name__)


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
@service_options
def command(**values: Any) -> None:
    """Train on DATA with the workers that connect to --listen.

    Workers may start before or after this. The join token is NESTGRAD_TOKEN or --token-file.
    """
    start_logs(values)
    settings, access = settings_from(values), access_from(values)
    listen = Address.parse(values["listen"], "--listen")
    if math.isnan(values["linger"]):  # which passes for being within any range
        raise InputError("--linger must be a number of seconds, not nan")
    run = Run(values["data"], settings, data_options_from(values), audit=values["audit"])
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(
            RunFolder(values["out"], settings, values["resume"], values["overwrite"])
        )
        server = stack.enter_context(contextlib.closing(Server(listen, access)))
        security = ("mutual TLS" if access.tls_ca else "TLS") if access.tls_cert else "no TLS"
        log.info(
            "listening on %s (%s, %s)", server.address, "join token" if access.token else "no token", security
        )
        if not (access.token or listen.is_loopback):
            log.warning(
                "with --insecure, anyone who reaches this port can read the data and corrupt the model"
            )
        monitors = []
        if values["http"]:
            from nestcore.probes import serving_probes
            from nestgrad.mainnode.serving.metrics import Metrics

            monitors.append(metrics := Metrics(server, settings))
            # Readiness must not wait for workers: a Kubernetes Service routes them only to a ready pod.
            http, alive = Address.parse(values["http"], "--http"), server.is_responsive
            stack.enter_context(serving_probes(http, alive, alive, metrics.render))
        with showing_progress(settings, values, local=False) as observers:
            try:
                summary = train(run, folder, server, [*observers, *monitors])
            except DivergedError as error:  # after any other failure, workers wait for a --resume
                server.dismiss(str(error))
                raise
        server.dismiss()
        print_result(summary, folder.model)
        time.sleep(values["linger"])
