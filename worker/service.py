"""The worker process: dials the main node, again and again if need be, until training is over."""

import asyncio
import logging
import os
import secrets
import socket
import time
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import grpc
import uvloop

from nestcore import queries
from nestcore.delays import Faults
from nestcore.errors import InputError, ProtocolError, RunError
from nestcore.limits import Strikes
from nestcore.messages import SESSION_ABILITIES, Join, Shutdown, Welcome
from nestcore.version import UNNAMED_VERSION, VERSION
from nestcore.wire.access import Access, Address
from nestcore.wire.channels import client_options
from nestcore.wording import printable

from .handshake import diagnose_tls
from .heartbeat import Heartbeat, SilenceError
from .holdings import Supplies
from .leaders import Scouts, StaleLeaderError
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
    connect: Address | Sequence[Address]
    """With several main nodes, the worker follows the one that leads."""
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
    machine: str = ""
    """Serves as its zone if it has none."""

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
        self._addresses = [settings.connect] if isinstance(settings.connect, Address) else settings.connect
        self._scouts = Scouts(
            self._addresses, settings.access, self._identity, partial(self._channel, grpc.aio)
        )

    async def serve(self) -> Shutdown:
        settings, where = self._settings, " or ".join(map(str, self._addresses))
        alone_since, pause_s, announced = time.monotonic(), _REDIAL_S[0], False
        while True:
            patience_s = max(1.0, alone_since + settings.connect_timeout_s - time.monotonic())
            try:
                address = await asyncio.wait_for(self._scouts.leader(), patience_s if announced else 1.0)
            except TimeoutError:
                failures = self._scouts.failures
                reason = "; ".join(f"{one}: {failures.get(one, 'no answer')}" for one in self._addresses)
            else:
                session, ending = await self._visit(address, min(patience_s, _WELCOME_TIMEOUT_S))
                if isinstance(ending, Shutdown):
                    return ending
                if session.welcomed:
                    self._on_connection(False)
                    log.warning("lost the main node (%s); reconnecting", ending)
                    alone_since, pause_s, announced = time.monotonic(), _REDIAL_S[0], True
                    await asyncio.sleep(_REST_AFTER_FAILED_LOAD_S if session.failed_to_load else pause_s)
                    continue
                if problem := await diagnose_tls(address, settings.access, reason := ending):
                    raise RunError(f"cannot join the main node at {address}: {problem}")
            if time.monotonic() - alone_since >= settings.connect_timeout_s:
                raise RunError(
                    f"no main node at {where} for {settings.connect_timeout_s:g} s ({reason}); "
                    "check the address, or raise --connect-timeout"
                )
            if not announced:
                is_telling = "404" in reason or "standby" in reason or "epoch" in reason
                log.info("waiting for the main node at %s%s", where, f" ({reason})" * is_telling)
                announced = True
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _REDIAL_S[1])

    async def _visit(self, address: Address, welcome_timeout_s: float) -> tuple[Session, Shutdown | str]:
        settings = self._settings
        async with self._channel(grpc.aio, address) as channel:
            line = Line(channel, settings.access.metadata())
            heartbeat = Heartbeat(self._identity, lambda: self._channel(grpc, address), line.metadata)
            session = Session(
                Supplies(self._store, line, settings.allow.__contains__), settings.faults, heartbeat
            )
            follower = asyncio.create_task(self._follow(session, address))
            try:
                return session, await self._attend(session, address, welcome_timeout_s)
            finally:
                follower.cancel()

    async def _follow(self, session: Session, address: Address) -> None:
        successor = await self._scouts.successor(address)
        session.leave(StaleLeaderError(f"{successor} has taken over"))

    def _channel(self, api: Any, address: Address) -> Any:
        """`api` is `grpc.aio`, or `grpc` for a blocking channel."""
        target, options = f"dns:///{address}", client_options()
        if self._credentials is None:
            return api.insecure_channel(target, options)
        if name := self._settings.access.tls_server_name:
            options.append(("grpc.ssl_target_name_override", name))
        return api.secure_channel(target, self._credentials, options)

    async def _attend(self, session: Session, address: Address, welcome_timeout_s: float) -> Shutdown | str:
        """Returns the Shutdown, or in words why the session ended, when another is worth trying."""

        def welcomed(welcome: Welcome) -> None:
            self._scouts.follow(welcome.term)
            timeout.reschedule(None)
            self._returning = True
            self._on_connection(True)
            version = printable(welcome.version[:32]) or UNNAMED_VERSION
            log.info(
                "joined the main node at %s; it has nestgrad %s, and this worker %s",
                address,
                version,
                VERSION,
            )

        abilities = queries.abilities() | self._store.abilities | SESSION_ABILITIES
        join = Join(
            self._identity,
            self._name,
            self._store.keys,
            self._returning,
            abilities=abilities,
            zone=self._settings.zone,
            version=VERSION,
            machine=self._settings.machine,
        )
        try:
            async with asyncio.timeout(welcome_timeout_s) as timeout:
                return await session.run(join, welcomed) or "it closed the stream"
        except TimeoutError:
            return "no answer"
        except (SilenceError, StaleLeaderError) as error:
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
