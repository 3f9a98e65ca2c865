"""One connection to the main node: reads orders, loads shards, and drives the task loop.

Everything runs on one thread. Tasks are computed in slices between turns of the event loop, so an order
is acted on within a millisecond or two, and no lock or thread hand-over lies on a round's path.
"""

import asyncio
import logging
import math
import os
import time
from collections.abc import Callable, Coroutine
from typing import Any

import grpc

from nestcore import messages as m
from nestcore import queries
from nestcore.delays import Faults
from nestcore.errors import ProtocolError
from nestcore.wire.codec import SERVICE, decode_order, encode_reports

from .store import ChunkStore, Line
from .tasks import TaskLoop

log = logging.getLogger(__name__)

SLICE_S = 0.0005
_TIMER_GRAIN_S = 0.0012
"""The loop's timers count in whole milliseconds, so the last of an injected delay is slept off directly."""


class Session:
    def __init__(self, line: Line, store: ChunkStore, faults: Faults, allowed: Callable[[str], bool]) -> None:
        self._line, self._store, self._faults, self._allowed = line, store, faults, allowed
        self._pumps: list[asyncio.Task[None]] = []
        self._loop = asyncio.get_running_loop()
        self._outcome: asyncio.Future[m.Shutdown | None] = self._loop.create_future()
        self._outbox: list[m.Report] = []
        self._has_mail = asyncio.Event()
        self._tasks: TaskLoop | None = None
        self._next_slice: asyncio.Handle | None = None
        self._loading: asyncio.Task[None] | None = None
        self.welcomed = False

    async def run(self, join: m.Join, on_welcome: Callable[[], None]) -> m.Shutdown | None:
        """Serve until Shutdown, or until the stream ends (None) or breaks (AioRpcError)."""
        call: Any = self._line.channel.stream_stream(f"/{SERVICE}/Session")(metadata=self._line.metadata)
        self._post([join])
        self._pumps += [self._spawn(self._read(call, on_welcome)), self._spawn(self._write(call))]
        try:
            return await self._outcome
        finally:
            self._vacate()
            for pump in self._pumps:
                pump.cancel()
            call.cancel()

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        def finished(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._end(error)

        task = asyncio.create_task(coroutine)
        task.add_done_callback(finished)
        return task

    def _end(self, outcome: BaseException | m.Shutdown | None) -> None:
        if self._outcome.done():
            return
        if isinstance(outcome, BaseException):
            self._outcome.set_exception(outcome)
        else:
            self._outcome.set_result(outcome)

    async def _read(self, call: Any, on_welcome: Callable[[], None]) -> None:
        try:
            while isinstance(frame := await call.read(), bytes):
                order = decode_order(frame)
                if self.welcomed:
                    self._obey(order)
                elif isinstance(order, m.Welcome) and order.protocol_version == m.PROTOCOL_VERSION:
                    self._pumps.append(self._spawn(self._store.attend(self._line, order.abilities)))
                    self.welcomed = True
                    on_welcome()
                else:
                    raise ProtocolError(f"no Welcome for protocol version {m.PROTOCOL_VERSION}")
        except asyncio.CancelledError:  # also how gRPC reports a call that it cancelled itself
            pass
        self._end(None)

    async def _write(self, call: Any) -> None:
        try:
            while await self._has_mail.wait():
                self._has_mail.clear()
                if self._outbox:
                    frame, self._outbox = encode_reports(self._outbox), []
                    await call.write(frame)
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            pass  # the reader learns why, and may still find a Shutdown

    def _post(self, reports: list[m.Report]) -> None:
        if reports:
            self._outbox += reports
            self._has_mail.set()

    def _obey(self, order: m.Order) -> None:
        match order:
            case m.Assign() | m.Terminate() if self._tasks:
                if isinstance(order, m.Assign) and order.theta is not None:
                    # Unsent reports of an older round would only hold up a slow link.
                    self._outbox = [r for r in self._outbox if getattr(r, "round", math.inf) >= order.round]
                self._post(self._tasks.receive(order, time.monotonic()))
                self._schedule(self._tasks)
            case m.Grant():
                self._vacate()
                self._loading = self._spawn(self._load(order))
            case m.Standby():
                self._vacate()
                log.info("waiting as a spare")
            case m.Shutdown():
                self._end(order)

    def _vacate(self) -> None:
        for pending in (self._loading, self._next_slice):
            if pending:
                pending.cancel()
        self._tasks = self._loading = self._next_slice = None
        self._outbox = []

    async def _load(self, grant: m.Grant) -> None:
        sizes, problem = [row.shape for row in grant.coefficients], grant.problem
        if not grant.tasks or sizes not in ([], [(k + 1,) for k in range(len(grant.tasks))]):
            raise ProtocolError("a Grant whose tasks and coefficients do not fit together")
        keys = {chunk.key for chunks in grant.tasks for chunk in chunks}
        self._store.keep(keys)
        fetched, tasks = sum(not self._store.keys >= {c.key for c in task} for task in grant.tasks), []
        try:
            for chunks in grant.tasks:
                batches = await self._store.load_rows(chunks, problem, self._line)
                tasks.append(queries.task_for(problem, chunks, batches, self._allowed))
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                return  # that job ended without us, and the next one brings its own Grant
            raise
        self._tasks = TaskLoop(grant, tasks, self._faults)
        self._post([m.Ready(grant.lease)])
        log.info("ready in slot %d: %d shards, %d downloaded", grant.slot, len(grant.tasks), fetched)

    def _schedule(self, tasks: TaskLoop) -> None:
        if self._next_slice:
            self._next_slice.cancel()
        wait_s = tasks.wake_at - time.monotonic()
        if wait_s == math.inf:
            self._next_slice = None
        elif wait_s <= _TIMER_GRAIN_S:
            self._next_slice = self._loop.call_soon(self._compute, tasks)
        else:
            self._next_slice = self._loop.call_later(wait_s - _TIMER_GRAIN_S / 2, self._compute, tasks)

    def _compute(self, tasks: TaskLoop) -> None:
        if 0 < (wait_s := tasks.wake_at - time.monotonic()) <= _TIMER_GRAIN_S:
            time.sleep(wait_s)
        now = time.monotonic()
        slice_end = now + SLICE_S
        try:
            if tasks.speculating:
                os.sched_yield()
            while tasks.wake_at <= now < slice_end:
                self._post(tasks.step(now))
                now = time.monotonic()
        except Exception as error:
            self._end(error)
        else:
            self._schedule(tasks)
