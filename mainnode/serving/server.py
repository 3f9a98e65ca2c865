"""The main node's listening socket, with a blocking face for the optimiser.

gRPC runs on one background event loop per process. The caller's thread stays free to be a plain script,
a notebook with a loop of its own, or SciPy's L-BFGS, which wants to call rather than be called.
"""

import asyncio
import contextlib
import errno
import functools
import os
import queue
import socket
import threading
import time
import weakref
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

import grpc
import uvloop
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from nestcore.batch import Floats
from nestcore.errors import InputError, RunError
from nestcore.messages import GRADIENT, NO_TERM, Query, Shutdown, Term
from nestcore.wire.access import Access, Address
from nestcore.wire.channels import server_options
from nestcore.wire.codec import SERVICE

from ..cluster.instructions import Announce
from ..cluster.job_spec import JobSpec
from ..cluster.membership import WorkerView
from ..cluster.round import Claim, DecodedRound
from .service import ClusterService

Value = TypeVar("Value")

_FAREWELL_S = 1.0
"""How long Shutdown may take to reach the workers. A frozen one is not waited for."""


_servers: "weakref.WeakSet[Server]" = weakref.WeakSet()
_at_exit = contextlib.ExitStack()
# Finalisers run newest first, so this follows those that close a forgotten Cluster, as atexit might not.
weakref.finalize(_servers, _at_exit.close)


def _fail_fits(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """After an exception in a callback or a task, the round may never end. So the fit must."""
    error = context.get("exception")
    # gRPC's poller raises the first, harmlessly, when the process has a second event loop.
    if isinstance(error, BlockingIOError | grpc.aio.BaseError | grpc.RpcError):
        return
    if isinstance(error, Exception) and (running := [server for server in _servers if server._has_job]):
        for server in running:
            server._fail(error)
    else:
        loop.default_exception_handler(context)


@functools.cache
def _background_loop() -> tuple[asyncio.AbstractEventLoop, int]:
    """The loop, and the process that it runs in."""
    loop = uvloop.new_event_loop()
    loop.set_exception_handler(_fail_fits)
    thread = threading.Thread(target=loop.run_forever, name="nestgrad-main-node", daemon=True)
    thread.start()

    @_at_exit.callback
    def stop() -> None:
        """A timer that woke the loop after the interpreter had gone would crash the process."""
        if thread.is_alive():  # after a fork it is not
            loop.call_soon_threadsafe(loop.stop)
            thread.join(_FAREWELL_S)
            _background_loop.cache_clear()  # a later exit handler may still want a server

    return loop, os.getpid()


class Server:
    """Listens from construction until `close`. Workers stay connected from one job to the next."""

    def __init__(self, listen: Address, access: Access, term: Term | None = NO_TERM) -> None:
        """Without a term it is a standby, which admits no workers."""
        access.check_exposure(listen)
        self._loop, self._pid = _background_loop()
        self._outcomes: queue.SimpleQueue[tuple[object, DecodedRound | Exception]] = queue.SimpleQueue()
        """Each with the request that it answers, or with None for a failure that ends any."""
        self._has_job = False
        self.address = Address(listen.host, self._call(self._start(listen, access, term)))

    def _fail(self, error: Exception) -> None:
        self._outcomes.put((None, error))

    def _call(self, coroutine: Coroutine[Any, Any, Value]) -> Value:
        if os.getpid() != self._pid:
            coroutine.close()
            raise RunError("gRPC cannot be used after a fork: start processes with 'spawn' or 'forkserver'")
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    async def _start(self, listen: Address, access: Access, term: Term | None) -> int:
        credentials = access.server_credentials()
        self._service = ClusterService(access, self._fail)
        self._service.role.become(term)
        self.count_stranded = self._service.role.count_stranded
        _servers.add(self)
        self.data = self._service.data
        self._server = grpc.aio.server(
            handlers=[self._service.handler(), *self.data.handlers()], options=server_options()
        )
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        check_port(listen, "--listen")
        try:
            if credentials:
                port = self._server.add_secure_port(str(listen), credentials)
            else:
                port = self._server.add_insecure_port(str(listen))
        except RuntimeError:
            raise InputError(f"cannot listen on {listen}: choose another --listen") from None
        await self._health.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        await self._server.start()
        return port

    def lead(self, term: Term) -> None:
        self._loop.call_soon_threadsafe(self._service.role.become, term)

    def step_down(self, error: Exception) -> None:
        """Send the workers to look for the leader, and end the fit with this error. From any thread."""
        self._fail(error)
        self._loop.call_soon_threadsafe(self._service.stand_by, "it has stepped down")

    def is_responsive(self) -> bool:
        """Whether the event loop still takes its turns."""
        turned = threading.Event()
        self._loop.call_soon_threadsafe(turned.set)
        return turned.wait(timeout=5.0)

    def census(self) -> tuple[int, int]:
        """How many workers are connected, and how many of them are ready in a slot."""
        views = self.snapshot()
        return len(views), sum(view.state in ("ready", "stalled") for view in views)

    def snapshot(self) -> list[WorkerView]:
        """The connected workers. Any thread may ask, and it never waits."""
        return list(map(WorkerView.of, list(self._service.coordinator.membership.members.values())))

    def open_round(self) -> tuple[int, float, list[int]] | None:
        """The number of the round under way, its age in seconds, and each slot's finished tasks."""
        if not (scheduler := self._service.coordinator.scheduler) or not (round := scheduler.round):
            return None
        return round.number, time.monotonic() - round.started_at, [len(s.progress_s) for s in round.slots]

    def lacking(self, ability: str) -> list[str]:
        """The names of the connected workers without this ability."""
        members = list(self._service.coordinator.membership.members.values())
        return [member.name for member in members if ability not in member.abilities]

    @contextlib.contextmanager
    def running(self, job: JobSpec, announce: Callable[[Announce], None]) -> Iterator[None]:
        """Hand out the job's slots. `announce` is called on the background thread."""

        async def switch(job: JobSpec | None) -> None:
            self._service.set_job(job, announce)

        while not self._outcomes.empty():  # an interrupted job may have left one
            self._outcomes.get()
        try:
            self._has_job = True
            self._call(switch(job))
            yield
        finally:
            self._has_job = False
            self._call(switch(None))
        while not self._outcomes.empty():
            request, outcome = self._outcomes.get()
            if request is None and isinstance(outcome, Exception):
                raise outcome

    def run_round(
        self, number: int, theta: Floats, while_waiting: Callable[[], None], query: Query = GRADIENT
    ) -> DecodedRound:
        """Block until the round is decoded, calling `while_waiting` every half second.

        After a `QueryError`, an `UnsupportedError` or an interruption, the job may be asked again.
        """
        if not self._has_job:
            raise RunError("a round needs a running job")
        this_request = object()

        def deliver(outcome: DecodedRound | Exception) -> None:
            self._outcomes.put((this_request, outcome))

        self._loop.call_soon_threadsafe(self._service.start_round, number, theta, query, deliver)
        while True:
            try:
                request, outcome = self._outcomes.get(timeout=0.5)
            except queue.Empty:
                while_waiting()
                continue
            if request in (this_request, None):
                if isinstance(outcome, Exception):
                    raise outcome
                return outcome

    def expel(self, claim: Claim, reason: str) -> None:
        """End the stream of the worker that made this wrong claim, and refuse it if it comes again."""

        async def expel() -> None:
            self._service.expel(claim, reason)

        self._call(expel())

    def dismiss(self, failure: str = "") -> None:
        """Tell workers that training is over. Without this they wait for a main node to come back."""
        self._call(self._dismiss(Shutdown(failure)))

    async def _dismiss(self, shutdown: Shutdown) -> None:
        self._service.dismiss(shutdown)
        if endings := [link.ended for link in self._service.links.values()]:
            await asyncio.wait(endings, timeout=_FAREWELL_S)

    def close(self) -> None:
        self._call(self._close())

    async def _close(self) -> None:
        await self._health.enter_graceful_shutdown()
        self._service.close()
        await self._server.stop(grace=_FAREWELL_S / 4)


def check_port(address: Address, flag: str) -> None:
    """gRPC gives no cause when it cannot bind, and is content with one of a name's addresses."""
    try:
        for family, kind, _, _, target in socket.getaddrinfo(
            address.host, address.port, type=socket.SOCK_STREAM
        ):
            try:
                with socket.socket(family, kind) as probe:
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    probe.bind(target)
            except OSError as error:
                if family != socket.AF_INET6 or error.errno in (errno.EADDRINUSE, errno.EACCES):
                    raise
    except OSError as error:
        cause = (error.strerror or os.strerror(errno.EINVAL)).lower()
        raise InputError(f"cannot listen on {address}: {cause}; choose another {flag}") from None
