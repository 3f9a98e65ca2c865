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
from nestcore.schemes.pool import MOST_GROUPS_PER_SHARD
from nestcore.version import UNNAMED_VERSION, VERSION
from nestcore.wire.access import Access
from nestcore.wire.channels import SILENCE_LIMIT_S
from nestcore.wire.cluster_pb2 import HeartbeatRequest
from nestcore.wire.codec import SERVICE, decode_reports, encode_in_pieces, encode_order, parse
from nestcore.wire.pieces import Joiner
from nestcore.wording import printable

from ..cluster.coordinator import Coordinator
from ..cluster.instructions import Announce, Deliver, Expel, Instruction, Send
from ..cluster.job_spec import JobSpec
from ..cluster.membership import Member
from ..cluster.round import Claim, DecodedRound
from ..loading.service import DataService
from .link import MAX_REPORTS_PER_FRAME, WorkerStream
from .role import Role

log = logging.getLogger(__name__)

MAX_STREAMS = 4 * MAX_WORKERS
JOIN_TIMEOUT_S = 10.0
_LONGEST_NAME = 128
_REFUSAL_LOG_INTERVAL_S = 5.0
_CHECK_INTERVAL_S = 1.0
_CHECKS_PER_KEEPALIVE = 10
_LONGEST_DEAFNESS_S = 60.0
"""A worker that reads no orders for this long, and has no task that could keep it from them, has hung."""


class ClusterService:
    def __init__(self, access: Access, fail: Callable[[Exception], None]) -> None:
        """`fail` is given every error that should end the fit, whether or not a round is open."""
        self._access, self._fail = access, fail
        self._deliver: Callable[[DecodedRound | Exception], None] = lambda outcome: None
        self._loop = asyncio.get_running_loop()
        self.coordinator = Coordinator()
        self.links: dict[Member, WorkerStream] = {}
        self._streams = 0
        self.data = DataService(self._admits, fail)
        self.role = Role(self._admits)
        self._versions: set[str] = set()
        self._announce: Callable[[Announce], None] = lambda announcement: None
        self._shutdown: m.Shutdown | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf
        self._last_encoded: tuple[m.Order | None, list[bytes]] = (None, [])
        self._refusal_logged_at = -math.inf
        self._checks = 0
        self._next_check = self._loop.call_later(_CHECK_INTERVAL_S, self._check_links)

    def close(self) -> None:
        self._next_check.cancel()
        self.stand_by("the main node is stopping")

    def stand_by(self, reason: str) -> None:
        self.role.become(None)
        for link in self.links.values():
            link.end(StatusCode.UNAVAILABLE, reason)

    def handler(self) -> grpc.GenericRpcHandler:
        # No serialisers: θ is encoded once for all workers, and malformed bytes are ours to refuse.
        calls: dict[str, Any] = {
            "Session": grpc.stream_stream_rpc_method_handler(self._session),
            "Heartbeat": grpc.unary_unary_rpc_method_handler(self._heartbeat),
            "FindLeader": grpc.unary_unary_rpc_method_handler(self.role.find_leader),
        }
        return grpc.method_handlers_generic_handler(SERVICE, calls)

    def set_job(self, job: JobSpec | None, announce: Callable[[Announce], None]) -> None:
        self._announce, self._last_encoded = announce, (None, [])
        self._execute(self.coordinator.job_changed(job, monotonic()))

    def start_round(
        self, number: int, theta: Floats, query: m.Query, deliver: Callable[[DecodedRound | Exception], None]
    ) -> None:
        self._deliver = deliver
        self._execute(self.coordinator.round_requested(number, theta, query, monotonic()))

    def expel(self, claim: Claim, reason: str) -> None:
        self._execute(self.coordinator.worker_found_wrong(claim, reason, monotonic()))

    def dismiss(self, shutdown: m.Shutdown) -> None:
        """Send every worker home, those who come later too."""
        self._shutdown = shutdown
        for link in self.links.values():
            link.send(shutdown, 0)

    def _execute(self, instructions: list[Instruction]) -> None:
        scheduler = self.coordinator.scheduler
        replies = MOST_GROUPS_PER_SHARD + (scheduler.job.scheme.depth + 1 if scheduler else 0)
        for instruction in instructions:
            match instruction:
                case Send():
                    self.links[instruction.member].send(instruction.order, replies)
                case Deliver():
                    self._deliver(instruction.outcome)
                case Announce():
                    try:
                        self._announce(instruction)
                    except Exception as error:  # an observer's; the other instructions still hold
                        self._fail(error)
                case Expel():
                    code = StatusCode.INVALID_ARGUMENT if instruction.at_fault else StatusCode.ABORTED
                    self.links[instruction.member].end(code, instruction.reason)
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

    def _check_links(self) -> None:
        """Silence is counted in checks, so that a pause of this process is not held against the workers."""
        self._checks += 1
        self._next_check = self._loop.call_later(_CHECK_INTERVAL_S, self._check_links)
        for member, link in self.links.items():
            if "heartbeats" in member.abilities:
                link.silent_checks += 1
                if link.silent_checks * _CHECK_INTERVAL_S > SILENCE_LIMIT_S:
                    reason = f"it gave no sign of life for {SILENCE_LIMIT_S:g} s (paused, frozen or cut off)"
                    link.end(StatusCode.UNAVAILABLE, reason)
                elif self._checks % _CHECKS_PER_KEEPALIVE == 0:
                    link.send(m.Keepalive(), 1)

    async def _heartbeat(self, data: bytes, context: Any) -> bytes:
        request = HeartbeatRequest()
        try:
            parse(data, request)
        except ProtocolError as error:
            self._refuse(context, StatusCode.INVALID_ARGUMENT, f"it sent {error}")
            return b""
        if not self._admits(context):
            return b""
        if (member := self.coordinator.membership.members.get(request.identity)) in self.links and member:
            self.links[member].silent_checks = 0
            if request.busy_s > _LONGEST_DEAFNESS_S and not member.working:
                reason = f"it has read no orders for {request.busy_s:.0f} s"
                self.links[member].end(StatusCode.UNAVAILABLE, reason)
        else:
            context.set_code(StatusCode.NOT_FOUND)
        return b""

    def _encode(self, order: m.Order, in_pieces: bool) -> list[bytes]:
        if not in_pieces:
            return [encode_order(order)]
        if order != self._last_encoded[0]:
            self._last_encoded = order, encode_in_pieces(order)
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
            if (join := await self._read_join(context)) and (term := self.role.term):
                self._log_version(join)
                await self._attend(join, term, context)
            elif join:
                context.set_code(StatusCode.UNAVAILABLE)
                context.set_details("it is a standby")
        except Exception as error:  # gRPC would only log it
            self._crashed(error)
        finally:
            self._streams -= 1

    def _log_version(self, join: m.Join) -> None:
        """Once for each version. Local workers have ours, which is no news."""
        version = printable(join.version[:32]) or UNNAMED_VERSION
        if version not in self._versions and (self.role.term != m.NO_TERM or version != VERSION):
            self._versions.add(version)
            log.info("%s has nestgrad %s, and this main node %s", printable(join.name), version, VERSION)

    def _crashed(self, error: BaseException) -> None:
        if not isinstance(error, grpc.aio.BaseError | grpc.RpcError):
            self._fail(error if isinstance(error, Exception) else RunError(str(error)))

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
                max(map(len, (join.name, join.identity, join.zone, join.machine))) > _LONGEST_NAME
                or len(join.held_digests) > MAX_CHUNKS
            ):
                raise ProtocolError(f"a name or zone of over {_LONGEST_NAME} characters, or too many shards")
            else:
                return join
        except TimeoutError:
            self._refuse(context, StatusCode.DEADLINE_EXCEEDED, f"no Join within {JOIN_TIMEOUT_S:g} s")
        except ProtocolError as error:
            self._refuse(context, StatusCode.INVALID_ARGUMENT, f"it sent {error}")
        return None

    async def _attend(self, join: m.Join, term: m.Term, context: Any) -> None:
        async def encode(order: m.Order) -> list[bytes]:
            if isinstance(order, m.Grant) and "chunks" not in join.abilities:
                order = replace(order, shards=await self.data.as_shards(list(order.tasks.values())))
            elif isinstance(order, m.Welcome):
                abilities = order.abilities | self.data.abilities
                order = replace(order, abilities=abilities, term=term, version=VERSION)
            return self._encode(order, "pieces" in join.abilities)

        link = WorkerStream(context, encode, monotonic())
        member, instructions = self.coordinator.worker_joined(join, monotonic())
        self.links[member] = link
        self._execute(instructions)
        if self._shutdown:
            link.send(self._shutdown, 0)
        reason = "its connection broke"

        def stopped(pump: asyncio.Task[None]) -> None:
            if not pump.cancelled() and (error := pump.exception()):
                self._crashed(error)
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

    async def _read(self, member: Member, link: WorkerStream, context: Any) -> None:
        joiner = Joiner()
        try:
            while isinstance(frame := await context.read(), bytes):
                reports, now = [*joiner.whole(decode_reports(frame, MAX_REPORTS_PER_FRAME))], monotonic()
                if not link.within_rate(len(reports), now):
                    link.end(StatusCode.RESOURCE_EXHAUSTED, "it sent far more messages than were asked for")
                    return
                link.silent_checks = 0
                self._execute(self.coordinator.reports_arrived(member, reports, now))
                del frame, reports  # or each stream would keep its last answer
        except ProtocolError as error:
            link.end(StatusCode.INVALID_ARGUMENT, f"it sent {error}")
