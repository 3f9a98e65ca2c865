"""Whether this main node leads, as workers learn it. Runs on the event loop."""

import asyncio
import math
from collections.abc import Callable
from time import monotonic
from typing import Any

import grpc

from nestcore.errors import ProtocolError
from nestcore.limits import MAX_WORKERS
from nestcore.messages import NO_TERM, Term
from nestcore.wire.cluster_pb2 import FindLeaderRequest, FindLeaderResponse
from nestcore.wire.codec import parse

_BETWEEN_CALLS_S = 1.0


class Role:
    def __init__(self, admits: Callable[[Any], bool]) -> None:
        self._admits, self._leading = admits, asyncio.Event()
        self._stranded_until: dict[str, float] = {}
        self.become(NO_TERM)

    def become(self, term: Term | None) -> None:
        """The leader in this term, or with None a standby."""
        self.term = term
        self._stranded_until = {}
        self._leading.set() if term else self._leading.clear()

    def count_stranded(self) -> int:
        """The workers that have no leader and wait here for one. Any thread may ask."""
        now = monotonic()
        return sum(now < until for until in list(self._stranded_until.values()))

    async def find_leader(self, data: bytes, context: Any) -> bytes:
        if not self._admits(context):
            return b""
        try:
            parse(data, request := FindLeaderRequest())
        except ProtocolError:
            context.set_code(grpc.StatusCode.INVALID_ARGUMENT)
            return b""
        if len(self._stranded_until) > 4 * MAX_WORKERS:
            self._stranded_until = {}
        stranded = self._stranded_until if request.stranded else {}
        stranded[identity := request.identity[:128]] = math.inf
        try:
            while not (term := self.term):
                await self._leading.wait()
        finally:
            stranded[identity] = monotonic() + _BETWEEN_CALLS_S
        answer: bytes = FindLeaderResponse(run=term.run, epoch=term.epoch).SerializeToString()
        return answer
