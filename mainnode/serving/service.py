"""The gRPC service: carries events to the coordinator and its instructions out. Runs on the event loop."""

import asyncio
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from time import monotonic  # the loop's own clock counts in whole milliseconds
from typing import Any

import grpc
from grpc import StatusCode

from nestcore import messages as m
from nestcore.batch import Floats
from nestcore.errors import ProtocolError, RunError
from nestcore.limits import MAX_CHUNKS, MAX_WORKERS
from nestcore.wire.access import Access
from nestcore.wire.codec import SERVICE, decode_reports, encode_order

from ..cluster.coordinator import Announce, Coordinator, Deliver, Expel, GiveUp, Instruction, Job, Send
from ..cluster.membership import Member
from ..cluster.round import Outcome
from ..loading.service import DataService
from .link import MAX_REPORTS_PER_FRAME, Link

log = logging.getLogger(__name__)

MAX_STREAMS = 4 * MAX_WORKERS
JOIN_TIMEOUT_S = 10.0
_LONGEST_NAME = 128
_REFUSAL_LOG_INTERVAL_S = 5.0


class ShortageError(RunError):
    """Too few workers, for too long."""


class ClusterService:
    def __init__(self, access: Access, deliver: Callable[[Outcome | Exception], None]) -> None:
        self._access, self._deliver = access, deliver
        self._loop = asyncio.get_running_loop()
        self.coordinator = Coordinator()
        self.links: dict[Member, Link] = {}
        self._streams = 0
        self.data = DataService(self._admits, deliver)
        self._announce: Callable[[Announce], None] = lambda announcement: None
        self._shutdown: m.Shutdown | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._last_encoded: tuple[m.Order | None, bytes] = (None, b"")
        self._refusal_logged_at = -math.inf

    def handler(self) -> grpc.GenericRpcHandler:
        # No serialisers: θ is encoded once for all workers, and malformed bytes are ours to refuse.
        calls: dict[str, Any] = {
            "Session": grpc.stream_stream_rpc_method_handler(self._session),
        }
        return grpc.method_handlers_generic_handler(SERVICE, calls)

    def set_job(self, job: Job | None, announce: Callable[[Announce], None]) -> None:
        self._announce = announce
        self._execute(self.coordinator.job_changed(job, monotonic()))

    def start_round(self, number: int, theta: Floats, query: m.Query) -> None:
        self._execute(self.coordinator.round_requested(number, theta, query, monotonic()))

    def dismiss(self, shutdown: m.Shutdown) -> None:
        """Send every worker home, those who come later too."""
        self._shutdown = shutdown
        for link in self.links.values():
            link.send(shutdown, 0)

    def _execute(self, instructions: list[Instruction]) -> None:
        job = self.coordinator.job
        replies = job.scheme.depth + 1 if job else 1
        for instruction in instructions:
            match instruction:
                case Send():
                    self.links[instruction.member].send(instruction.order, replies)
                case Deliver():
                    self._deliver(instruction.outcome)
                case Announce():
                    self._announce(instruction)
                case Expel():
                    code = StatusCode.INVALID_ARGUMENT if instruction.at_fault else StatusCode.ABORTED
                    self.links[instruction.member].end(code, instruction.reason)
                case GiveUp():
                    self._deliver(ShortageError(instruction.reason))
        # A timer that fires early does no harm, so it is only ever moved forward.
        deadline = self.coordinator.deadline
        if deadline < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer_due = deadline
            self._timer = self._loop.call_later(deadline - monotonic() + 0.001, self._time_passed)

    def _time_passed(self) -> None:
        self._timer, self._timer_due = None, math.inf
        self._execute(self.coordinator.time_passed(monotonic()))

    def _encode(self, order: m.Order) -> bytes:
        if order != self._last_encoded[0]:
            self._last_encoded = order, encode_order(order)
        return self._last_encoded[1]

    def _refuse(self, context: Any, code: StatusCode, reason: str) -> None:
        context.set_code(code)
        context.set_details(reason)
        if monotonic() - self._refusal_logged_at >= _REFUSAL_LOG_INTERVAL_S:
            self._refusal_logged_at = monotonic()
            log.warning("refused %s: %s", context.peer(), reason)

    def _admits(self, context: Any) -> bool:
        if admitted := self._access.admits(context.invocation_metadata()):
            return admitted
        reason = "the join token is missing or wrong; set NESTGRAD_TOKEN or --token-file to the main node's"
        self._refuse(context, StatusCode.UNAUTHENTICATED, reason)
        return False

    async def _session(self, requests: Any, context: Any) -> None:
        if not self._admits(context):
            return
        if self._streams >= MAX_STREAMS:
            self._refuse(
                context, StatusCode.RESOURCE_EXHAUSTED, f"{MAX_STREAMS} workers are connected already"
            )
            return
        self._streams += 1
        try:
            if join := await self._read_join(context):
                await self._attend(join, context)
        finally:
            self._streams -= 1

    async def _read_join(self, context: Any) -> m.Join | None:
        try:
            frame = await asyncio.wait_for(context.read(), JOIN_TIMEOUT_S)
            if not isinstance(frame, bytes):
                return None
            (join,) = decode_reports(frame, 1)
            if not isinstance(join, m.Join):
                raise ProtocolError("something other than Join first")
            if join.protocol_version != m.PROTOCOL_VERSION:
                reason = (
                    f"it speaks protocol version {join.protocol_version} and the main node "
                    f"{m.PROTOCOL_VERSION}; run the same nestgrad release on both"
                )
                self._refuse(context, StatusCode.FAILED_PRECONDITION, reason)
            elif (
                max(len(join.name), len(join.identity)) > _LONGEST_NAME or len(join.held_digests) > MAX_CHUNKS
            ):
                raise ProtocolError(f"a name of over {_LONGEST_NAME} characters, or too many shards")
            else:
                return join
        except TimeoutError:
            self._refuse(context, StatusCode.DEADLINE_EXCEEDED, f"no Join within {JOIN_TIMEOUT_S:g} s")
        except ProtocolError as error:
            self._refuse(context, StatusCode.INVALID_ARGUMENT, f"it sent {error}")
        return None

    async def _attend(self, join: m.Join, context: Any) -> None:
        async def encode(order: m.Order) -> bytes:
            if isinstance(order, m.Grant) and "chunks" not in join.abilities:
                order = replace(order, shards=await self.data.as_shards(order.tasks))
            elif isinstance(order, m.Welcome):
                order = replace(order, abilities=order.abilities | self.data.abilities)
            return self._encode(order)

        link = Link(context, encode, monotonic())
        member, instructions = self.coordinator.worker_joined(join, monotonic())
        self.links[member] = link
        self._execute(instructions)
        if self._shutdown:
            link.send(self._shutdown, 0)
        reason = "its connection broke"

        def stopped(pump: asyncio.Task[None]) -> None:
            error = None if pump.cancelled() else pump.exception()
            if error and not isinstance(error, grpc.aio.BaseError | grpc.RpcError):
                self._deliver(error if isinstance(error, Exception) else RunError(str(error)))  # our own bug
            link.end(StatusCode.UNAVAILABLE, reason)

        pumps = [asyncio.create_task(self._read(member, link, context)), asyncio.create_task(link.write())]
        for pump in pumps:
            pump.add_done_callback(stopped)
        try:
            code, reason = await link.ended
            context.set_code(code)
            context.set_details(reason)
        finally:
            for pump in pumps:
                pump.cancel()
            self._execute(self.coordinator.worker_left(member, reason, monotonic()))
            del self.links[member]

    async def _read(self, member: Member, link: Link, context: Any) -> None:
        try:
            while isinstance(frame := await context.read(), bytes):
                reports, now = decode_reports(frame, MAX_REPORTS_PER_FRAME), monotonic()
                if not link.within_rate(len(reports), now):
                    link.end(StatusCode.RESOURCE_EXHAUSTED, "it sent far more messages than were asked for")
                    return
                self._execute(self.coordinator.reports_arrived(member, reports, now))
        except ProtocolError as error:
            link.end(StatusCode.INVALID_ARGUMENT, f"it sent {error}")
