"""`nestgrad mainnode`: the main node as a service, for workers started elsewhere."""

import contextlib
import importlib
import json
import logging
import math
import time
from pathlib import Path
from typing import Any

import click

from nestcore.errors import InputError, RunError
from nestcore.records.files import RunFiles
from nestcore.wire.access import Access, Address
from nestgrad.cli.data_options import data_options_from
from nestgrad.cli.job_options import job_options, settings_from
from nestgrad.cli.main import Invocation
from nestgrad.cli.options import option
from nestgrad.cli.progress import print_result, showing_progress
from nestgrad.cli.service_options import access_from, service_options, start_logs
from nestgrad.dashboard import Watch, watching
from nestgrad.mainnode.run.folder import RunFolder, model_in, open_store
from nestgrad.mainnode.run.training import RunSpec, train
from nestgrad.mainnode.serving.server import Server
from nestgrad.mainnode.store.base import Store
from nestgrad.mainnode.store.leadership import Ended, lead, stand_by
from nestgrad.mainnode.store.lease import LEASE_TIMEOUT_S, DeposedError, FinalStatus

log = logging.getLogger(__name__)

_NEEDED_TO_LEAD = ("pyarrow.compute", "pyarrow.csv", "pyarrow.parquet", "scipy.linalg", "scipy.special")
"""A standby imports these while it has time. They would add seconds to a takeover on a busy machine."""


@click.command()
@job_options(workers=8, verify="final")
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
@option("--standby", is_flag=True, help="Lead if no other main node does, or else wait to take over.")
@option(
    "--lease-timeout",
    type=click.FloatRange(0.1, 3600),
    default=LEASE_TIMEOUT_S,
    metavar="SECONDS",
    help="A standby takes over when this main node has been silent for so long.",
)
@service_options
def command(**values: Any) -> None:
    """Train on DATA with the workers that connect to --listen.

    Workers may start before or after this. The join token is NESTGRAD_TOKEN or --token-file.
    """
    start_logs(values)
    click.get_current_context().ensure_object(Invocation).restartable = values["resume"] or values["standby"]
    settings, access = settings_from(values), access_from(values)
    listen = Address.parse(values["listen"], "--listen")
    for name in ("linger", "lock_timeout", "lease_timeout"):
        if math.isnan(values[name]):  # which passes for being within any range
            raise InputError(f"--{name.replace('_', '-')} must be a number of seconds, not nan")
    run = RunSpec(
        values["data"], settings, data_options_from(values), audit=values["audit"], read_by=values["read_by"]
    )
    access.check_exposure(listen)
    store = open_store(values["out"], values["work_dir"])
    with contextlib.ExitStack() as stack:
        if values["standby"]:
            store.check(for_standby=True)
            _Node(run, values, stack, listen, access).stand_by(store)
            return
        leadership = lead(store, values["lock_timeout"] if values["resume"] else 0, values["lease_timeout"])
        folder = stack.enter_context(RunFolder(leadership, settings, values["resume"], values["overwrite"]))
        _Node(run, values, stack, listen, access).lead(folder)


class _Node:
    """Listens for as long as the command runs, whether it leads or not."""

    def __init__(
        self,
        run: RunSpec,
        values: dict[str, Any],
        stack: contextlib.ExitStack,
        listen: Address,
        access: Access,
    ) -> None:
        self._run, self._values = run, values
        self._server = server = stack.enter_context(contextlib.closing(Server(listen, access, term=None)))
        security = ("mutual TLS" if access.tls_ca else "TLS") if access.tls_cert else "no TLS"
        token = "join token" if access.token else "no token"
        fields = {"event": "listening", "port": server.address.port}
        log.info("listening on %s (%s, %s)", server.address, token, security, extra={"fields": fields})
        if not (access.token or listen.is_loopback):
            log.warning(
                "with --insecure, anyone who reaches this port can read the data and corrupt the model"
            )
        self._watch: Watch = stack.enter_context(watching(values["http"], server, run.settings, run.data))

    def stand_by(self, store: Store) -> None:
        server, run, deposed = self._server, self._run, None

        def prepare() -> None:
            for module in (*_NEEDED_TO_LEAD, *["sklearn.datasets"] * run.data.startswith("sample:")):
                importlib.import_module(module)

        while True:
            outcome = stand_by(store, self._values["lease_timeout"], server.count_stranded, prepare, deposed)
            if isinstance(outcome, Ended):
                return self._repeat(outcome, store)
            try:
                with RunFolder(outcome, run.settings, True, self._values["overwrite"]) as folder:
                    return self.lead(folder)
            except DeposedError as error:
                log.warning("%s", error, extra={"fields": {"event": "deposed"}})
                server.step_down(error)
                self._watch.begin(run.settings, run.data)
                deposed = outcome.lease

    def lead(self, folder: RunFolder) -> None:
        server, leadership = self._server, folder.leadership
        leadership.count_workers, leadership.on_deposed = lambda: server.census()[0], server.step_down
        server.lead(leadership.lease.term)
        fields = {"event": "leading", "epoch": leadership.lease.epoch}
        log.info("leading the run in epoch %d", leadership.lease.epoch, extra={"fields": fields})
        try:
            with showing_progress(self._run.settings, self._values, local=False) as observers:
                summary = train(self._run, folder, server, [*observers, *self._watch.observers])
            model = folder.finish()
        except Exception as error:
            self._dismiss(folder.give_up(error))
            raise
        self._announce(summary, model)

    def _repeat(self, ended: Ended, store: Store) -> None:
        """End as the leader did, which may have been lost before it had told the workers."""
        ending = ended.ending
        log.info("%s has ended the run", ended.lease.holder)
        if ending.is_final:
            self._server.dismiss(ending.failure)
            self._server.lead(ended.lease.term)
        if ending.failure:
            self._dismiss(ending)
            raise (InputError if ending.exit_code == InputError.exit_code else RunError)(ending.failure)
        self._announce(json.loads(store.read(RunFiles(Path()).summary.name)), model_in(store))

    def _announce(self, summary: dict[str, Any], model: str) -> None:
        self._watch.finished(summary)
        self._server.dismiss()
        print_result(summary, model)
        time.sleep(self._values["linger"])

    def _dismiss(self, ending: FinalStatus | None) -> None:
        """After any other failure, workers keep their rows and wait for a --resume."""
        if ending and ending.is_final:
            self._server.dismiss(ending.failure)
            time.sleep(self._values["linger"])
