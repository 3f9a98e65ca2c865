"""One worker's stream on the server: its writer, its allowance of reports, and how it ends."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from nestcore.limits import MAX_WORKERS
from nestcore.messages import Order, Shutdown

from .mailbox import Mailbox

MAX_REPORTS_PER_FRAME = 4 * MAX_WORKERS
REPORT_BURST = 20_000
REPORTS_PER_SECOND = 100
"""What a worker may send on top of the reports that its orders call for."""


class WorkerStream:
    def __init__(self, context: Any, encode: Callable[[Order], Awaitable[list[bytes]]], now: float) -> None:
        self._context, self._encode = context, encode
        self._mailbox = Mailbox()
        self._has_mail = asyncio.Event()
        self._allowance, self._counted_at = float(REPORT_BURST), now
        self.silent_checks = 0
        """How many checks for signs of life have passed since the last such sign."""
        self.ended: asyncio.Future[tuple[grpc.StatusCode, str]] = asyncio.get_running_loop().create_future()

    def send(self, order: Order, replies: int) -> None:
        """Never waits: a write to a frozen peer can block for as long as it is frozen."""
        self._allowance += replies
        self._mailbox.put(order)
        self._has_mail.set()

    def within_rate(self, reports: int, now: float) -> bool:
        earned = REPORTS_PER_SECOND * (now - self._counted_at)
        self._allowance, self._counted_at = min(REPORT_BURST, self._allowance + earned) - reports, now
        return self._allowance >= 0

    def end(self, code: grpc.StatusCode, reason: str) -> None:
        if not self.ended.done():
            self.ended.set_result((code, reason))

    async def write(self) -> None:
        """The stream's only writer, since overlapping writes fail."""
        while await self._has_mail.wait():
            self._has_mail.clear()
            while self._mailbox:
                order = self._mailbox.take()
                for frame in await self._encode(order):
                    await self._context.write(frame)
                if isinstance(order, Shutdown):
                    self.end(grpc.StatusCode.OK, "training is over")
