"""One connection to the main node: reads orders, loads shards, and drives the task loop.

All but the heartbeat runs on one thread. Tasks are computed in slices between turns of the event loop,
so an order is acted on within a millisecond or two, and no lock or thread hand-over lies on a round's path.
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
from nestcore.delays import Faults
from nestcore.errors import ProtocolError
from nestcore.limits import MAX_PARAMETERS
from nestcore.wire.codec import SERVICE, decode_order, encode_reports
from nestcore.wire.pieces import Joiner, is_piece, split

from .heartbeat import Heartbeat
from .holdings import Holdings, Supplies
from .tasks import TaskLoop

log = logging.getLogger(__name__)

_MOST_ARRAYS = 8
"""Of θ's size, in one Assign."""
SLICE_S = 0.0005
_TIMER_GRAIN_S = 0.0012
"""The loop's timers count in whole milliseconds, so the last of an injected delay is slept off directly."""


class Session:
    def __init__(self, supplies: Supplies, faults: Faults, heartbeat: Heartbeat) -> None:
        self._supplies, self._line, self._faults, self._heartbeat = supplies, supplies.line, faults, heartbeat
        self._main_abilities: frozenset[str] = frozenset()
        self._pumps: list[asyncio.Task[None]] = []
        self._loop = asyncio.get_running_loop()
        self._outcome: asyncio.Future[m.Shutdown | None] = self._loop.create_future()
        self._outbox: list[m.Report] = []
        self._has_mail = asyncio.Event()
        self._tasks: TaskLoop | None = None
        self._next_slice: asyncio.Handle | None = None
        self._loading: asyncio.Task[None] | None = None
        self._holdings: Holdings | None = None
        self.welcomed = self.failed_to_load = False

    async def run(self, join: m.Join, on_welcome: Callable[[m.Welcome], None]) -> m.Shutdown | None:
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

    def leave(self, error: Exception) -> None:
        self._end(error)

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

    async def _read(self, call: Any, on_welcome: Callable[[m.Welcome], None]) -> None:
        joiner, apart = Joiner(_MOST_ARRAYS * MAX_PARAMETERS), None
        try:
            while isinstance(frame := await call.read(), bytes):
                order, self._heartbeat.heard_at = decode_order(frame, apart), time.monotonic()
                apart = None
                if isinstance(order, m.ArrayPiece):
                    if self._tasks and not order.start:  # a new round is coming, and needs the room
                        self._tasks.abandon()
                        self._drop_reports(math.inf)
                    apart = joiner.add(order)
                elif self.welcomed:
                    self._obey(order)
                elif isinstance(order, m.Welcome) and order.protocol_version == m.PROTOCOL_VERSION:
                    on_welcome(order)
                    self._main_abilities = order.abilities
                    self._pumps.append(self._spawn(self._supplies.store.attend(self._line, order.abilities)))
                    self._pumps.append(self._spawn(self._heartbeat.run(order.abilities)))
                    self.welcomed = True
                else:
                    raise ProtocolError(f"no Welcome for protocol version {m.PROTOCOL_VERSION}")
        except asyncio.CancelledError:  # also how gRPC reports a call that it cancelled itself
            pass
        self._end(None)

    async def _write(self, call: Any) -> None:
        try:
            while await self._has_mail.wait():
                self._has_mail.clear()
                while self._outbox:
                    await call.write(self._next_frame())
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            pass  # the reader learns why, and may still find a Shutdown

    def _next_frame(self) -> bytes:
        """All that is waiting, but no more than one piece of a long result."""
        end = next(
            (count for count, report in enumerate(self._outbox, 1) if is_piece(report)), len(self._outbox)
        )
        reports, self._outbox = self._outbox[:end], self._outbox[end:]
        return encode_reports(reports)

    def _post(self, reports: list[m.Report]) -> None:
        if reports:
            self._outbox += split(reports) if "pieces" in self._main_abilities else reports
            self._has_mail.set()

    def _drop_reports(self, before_round: float) -> None:
        """Unsent reports of an older round would only hold up a slow link."""
        self._outbox = [
            report
            for report in self._outbox
            if not isinstance(report, m.Progress | m.Result) or report.round >= before_round
        ]

    def _obey(self, order: m.Order) -> None:
        match order:
            case m.Assign() | m.Terminate() | m.Requeue() if self._tasks:
                if isinstance(order, m.Assign) and order.theta is not None:
                    self._drop_reports(order.round)
                self._post(self._tasks.receive(order, time.monotonic()))
                self._schedule(self._tasks)
            case m.Grant():
                self._vacate()
                self._holdings = Holdings(order, self._supplies, self._main_abilities, self._loaded)
                self._tasks = TaskLoop(order, self._holdings.tasks, self._faults, self._main_abilities)
                self._loading = self._spawn(self._holdings.hold(order.tasks))
            case m.Hold() if self._holdings and self._loading:
                self._loading.cancel()
                self._loading = self._spawn(self._holdings.hold(order.tasks))
            case m.Keepalive():
                self._post([order])
            case m.Standby():
                self._vacate()
                log.info("waiting as a spare")
            case m.Shutdown():
                self._end(order)

    def _vacate(self) -> None:
        for pending in (self._loading, self._next_slice):
            if pending:
                pending.cancel()
        self._tasks = self._holdings = self._loading = self._next_slice = None
        self._outbox = []

    def _loaded(self, report: m.Ready | m.Failure) -> None:
        self.failed_to_load = isinstance(report, m.Failure)
        self._outbox = [older for older in self._outbox if not isinstance(older, m.Ready)]
        self._post([report])
        if self._tasks:
            self._schedule(self._tasks)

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
                # Idle priority does no better, and the batch policy doubles the overhead on a busy machine.
                os.sched_yield()
            while tasks.wake_at <= now < slice_end:
                self._post(tasks.step(now))
                now = time.monotonic()
        except Exception as error:
            self._end(error)
        else:
            self._schedule(tasks)
