"""The worker process: dials the main node, again and again if need be, until training is over."""

import asyncio
import logging
import os
import secrets
import socket
import time
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from typing import Any

import grpc
import uvloop

from nestcore import queries
from nestcore.delays import Faults
from nestcore.errors import InputError, ProtocolError, RunError
from nestcore.limits import Strikes
from nestcore.messages import SESSION_ABILITIES, Join, Shutdown
from nestcore.wire.access import Access, Address
from nestcore.wire.channels import client_options

from .handshake import diagnose_tls
from .heartbeat import Heartbeat, SilenceError
from .holdings import Supplies
from .session import Session
from .sources.base import DamagedShardError, Line
from .store import ChunkStore
from .tasks import InjectedCrashError

log = logging.getLogger(__name__)

CRASH_EXIT_CODE = 70
_REDIAL_S = (0.02, 0.5)
_WELCOME_TIMEOUT_S = 15.0
_REST_AFTER_FAILED_LOAD_S = 5.0
_MOST_DAMAGED_SHARDS = 3
_REFUSALS = {
    grpc.StatusCode.UNAUTHENTICATED,
    grpc.StatusCode.FAILED_PRECONDITION,
    grpc.StatusCode.INVALID_ARGUMENT,
}
"""Not UNIMPLEMENTED, which is how the 404 of a proxy arrives while its routes change."""


@dataclass(frozen=True)
class WorkerSettings:
    connect: Address
    access: Access = field(default_factory=Access)
    faults: Faults = field(default_factory=Faults)
    connect_timeout_s: float = 600.0
    """How long to go on without a main node."""
    name: str = ""
    zone: str = ""
    data_roots: Iterable[str] = ()
    """The paths and URLs under which it may read."""
    allow: Container[str] = ()
    """Each MODULE:FUNCTION that it may import."""

    def __post_init__(self) -> None:
        if not self.connect_timeout_s > 0:
            raise InputError(f"--connect-timeout must be above 0 seconds, not {self.connect_timeout_s:g}")
        self.faults.check()


def run_worker(
    settings: WorkerSettings, on_connection: Callable[[bool], None] = lambda connected: None
) -> None:
    """Returns only when training is over. Every other ending raises."""
    shutdown = uvloop.run(_Worker(settings, on_connection).serve())
    if shutdown.failure:
        raise RunError(f"training failed on the main node: {shutdown.failure}")
    log.info("training is over")


class _Worker:
    def __init__(self, settings: WorkerSettings, on_connection: Callable[[bool], None]) -> None:
        self._settings, self._on_connection = settings, on_connection
        self._credentials = settings.access.channel_credentials()
        self._identity = secrets.token_hex(16)
        self._name = settings.name or f"{socket.gethostname()}/{os.getpid()}"
        self._store = ChunkStore(settings.data_roots, self._name)
        self._returning = False
        self._damaged_shards = Strikes(_MOST_DAMAGED_SHARDS)

    async def serve(self) -> Shutdown:
        settings = self._settings
        alone_since, pause_s, announced = time.monotonic(), _REDIAL_S[0], False
        while True:
            async with self._channel(grpc.aio) as channel:
                line = Line(channel, settings.access.metadata())
                heartbeat = Heartbeat(self._identity, lambda: self._channel(grpc), line.metadata)
                session = Session(
                    Supplies(self._store, line, settings.allow.__contains__), settings.faults, heartbeat
                )
                patience_s = max(1.0, alone_since + settings.connect_timeout_s - time.monotonic())
                ending = await self._attend(session, min(patience_s, _WELCOME_TIMEOUT_S))
            if isinstance(ending, Shutdown):
                return ending
            if session.welcomed:
                self._on_connection(False)
                log.warning("lost the main node (%s); reconnecting", ending)
                alone_since, pause_s, announced = time.monotonic(), _REDIAL_S[0], True
                if session.failed_to_load:
                    pause_s = _REST_AFTER_FAILED_LOAD_S
            elif problem := await diagnose_tls(settings.connect, settings.access, ending):
                raise RunError(f"cannot join the main node at {settings.connect}: {problem}")
            elif time.monotonic() - alone_since >= settings.connect_timeout_s:
                raise RunError(
                    f"no main node at {settings.connect} for {settings.connect_timeout_s:g} s ({ending}); "
                    "check the address, or raise --connect-timeout"
                )
            elif not announced:
                log.info(
                    "waiting for the main node at %s%s", settings.connect, f" ({ending})" * ("404" in ending)
                )
                announced = True
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _REDIAL_S[1])

    def _channel(self, api: Any) -> Any:
        """`api` is `grpc.aio`, or `grpc` for a blocking channel."""
        target, options = f"dns:///{self._settings.connect}", client_options()
        if self._credentials is None:
            return api.insecure_channel(target, options)
        if name := self._settings.access.tls_server_name:
            options.append(("grpc.ssl_target_name_override", name))
        return api.secure_channel(target, self._credentials, options)

    async def _attend(self, session: Session, welcome_timeout_s: float) -> Shutdown | str:
        """Returns the Shutdown, or in words why the session ended, when another is worth trying."""
        address = self._settings.connect

        def welcomed() -> None:
            timeout.reschedule(None)
            self._returning = True
            self._on_connection(True)
            log.info("joined the main node at %s", address)

        abilities = queries.abilities() | self._store.abilities | SESSION_ABILITIES
        join = Join(
            self._identity,
            self._name,
            self._store.keys,
            self._returning,
            abilities=abilities,
            zone=self._settings.zone,
        )
        try:
            async with asyncio.timeout(welcome_timeout_s) as timeout:
                return await session.run(join, welcomed) or "it closed the stream"
        except TimeoutError:
            return "no answer"
        except SilenceError as error:
            return str(error)
        except InjectedCrashError:
            log.info("crashing, as --crash-prob asks")
            os._exit(CRASH_EXIT_CODE)
        except ProtocolError as error:
            raise RunError(f"the main node at {address} broke the protocol: it sent {error}") from None
        except DamagedShardError as error:
            if self._damaged_shards.out(time.monotonic()):
                raise RunError(f"{error}, again: check the main node's disk and the network") from None
            return str(error)
        except grpc.aio.AioRpcError as error:
            if error.code() in _REFUSALS:
                raise RunError(f"the main node at {address} refused this worker: {error.details()}") from None
            if error.code() == grpc.StatusCode.UNIMPLEMENTED:
                return "what answers there has no such service, as a proxy says with 404"
            return error.details() or error.code().name
