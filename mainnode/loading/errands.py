"""Has workers do the passes over the data: hands errands to whoever is free, and collects the answers."""

import asyncio
import itertools
import logging
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from nestcore.errors import InputError, ProtocolError, RunError
from nestcore.wire import data_pb2 as pb
from nestcore.wire.codec import parse
from nestcore.wire.data_codec import Parcel, pack, unpack

from .board import Board

log = logging.getLogger(__name__)

_POLL_S = 0.25
_FOR_OTHERS_S = 15.0
"""How long further workers are waited for when all that are connected have failed."""
_LONGEST_MESSAGE = 2000


class NoReadersError(RunError):
    def __init__(self, reason: str, may_pass: bool) -> None:
        super().__init__(f"no worker can read the data ({reason})")
        self.may_pass = may_pass


class FaultError(InputError):
    """What a worker found wrong with the data."""

    def __init__(self, message: str, kind: str = "") -> None:
        super().__init__(message)
        self.kind = kind


@dataclass
class _Helper:
    name: str
    reads: bool
    obstacle: str = ""
    """Why it could not read the current data."""
    may_pass: bool = False


@dataclass
class _Pass:
    brief: bytes
    errands: Sequence[Parcel]
    board: Board
    answers: queue.SimpleQueue[tuple[int, Parcel] | None] = field(default_factory=queue.SimpleQueue)
    """None follows the last."""
    fault: FaultError | None = None


class Dispatcher:
    """`attend` runs on the server's event loop, and the other methods on the thread that loads."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._helpers: dict[int, _Helper] = {}
        self._pass: _Pass | None = None
        self._news: asyncio.Future[None] = self._loop.create_future()

    def census(self) -> tuple[int, int]:
        """How many workers offer help, and how many of them have a data root."""
        helpers = list(self._helpers.values())
        return len(helpers), sum(helper.reads for helper in helpers)

    def run(
        self,
        brief: Parcel,
        errands: Sequence[Parcel],
        lanes: int,
        patience_s: float,
        waiting: Callable[[], None],
    ) -> Iterator[tuple[int, Parcel]]:
        """Answers as they come, and then the first fault in the order of the errands, if there is one.

        Raises NoReadersError when all `lanes` workers have failed, or none could help for `patience_s`.
        """
        current = _Pass(pack(brief), errands, Board(len(errands), lanes))
        self._loop.call_soon_threadsafe(self._begin, current)
        helped_at = time.monotonic()
        try:
            while errands:
                try:
                    if (answer := current.answers.get(timeout=_POLL_S)) is None:
                        break
                except queue.Empty:
                    waiting()
                    helped_at = self._helped_at(helped_at, lanes, patience_s)
                else:
                    helped_at = time.monotonic()
                    yield answer
        finally:
            self._loop.call_soon_threadsafe(self._begin, None)
        if current.fault:
            raise current.fault

    def _helped_at(self, before: float, lanes: int, patience_s: float) -> float:
        """When a worker could last help. Raises if waiting longer is of no use."""
        helpers, now = list(self._helpers.values()), time.monotonic()
        if not all(helper.obstacle for helper in helpers):
            return now
        if helpers and (len(helpers) >= lanes or now - before > min(patience_s, _FOR_OTHERS_S)):
            raise NoReadersError(f"{helpers[0].name}: {helpers[0].obstacle}", helpers[0].may_pass)
        if now - before > patience_s:
            raise NoReadersError(f"none was connected for {patience_s:g} s", may_pass=True)
        return before

    def _begin(self, current: _Pass | None) -> None:
        self._pass = current
        for helper in self._helpers.values() if current else ():
            helper.obstacle = "" if helper.reads else helper.obstacle
        self._announce()

    def _announce(self) -> None:
        self._news.set_result(None)
        self._news = self._loop.create_future()

    async def attend(self, context: Any) -> None:
        """Serve one worker's stream until gRPC cancels this."""
        if (first := await _read(context)) is None:
            return
        helper = _Helper(_one_line(first.offer.name)[:128], first.offer.reads)
        helper.obstacle = "" if helper.reads else "it has no --data-root"
        lane = next(lane for lane in itertools.count() if lane not in self._helpers)
        self._helpers[lane], briefed = helper, None
        try:
            while True:
                current, now = None if helper.obstacle else self._pass, time.monotonic()
                if current is None or (index := current.board.take(lane, now)) is None:
                    await asyncio.wait([self._news], timeout=_POLL_S if current else None)
                    continue
                brief, briefed = b"" if current is briefed else current.brief, current
                order = pb.RunErrandsResponse(brief=brief, errand=pack(current.errands[index]))
                try:
                    await context.write(order.SerializeToString())
                    if (report := await _read(context)) is None:
                        return
                    _settle(current, index, report, helper, time.monotonic() - now)
                finally:
                    current.board.abandoned(index, now)
        finally:
            del self._helpers[lane]


def _settle(current: _Pass, index: int, report: Any, helper: _Helper, took_s: float) -> None:
    if report.HasField("obstacle"):
        helper.obstacle = _one_line(report.obstacle.message) or "it gave no reason"
        helper.may_pass = report.obstacle.may_pass
        log.debug("%s cannot read the data: %s", helper.name, helper.obstacle)
        return
    answer = None if report.HasField("fault") else unpack(report.answer)
    if not current.board.answered(index, took_s):
        return
    if answer is None:
        current.fault = FaultError(_one_line(report.fault.message), report.fault.kind)
        current.board.drop_after(index)
    else:
        current.answers.put((index, answer))
    if current.board.is_done:
        current.answers.put(None)


async def _read(context: Any) -> Any:
    if not isinstance(frame := await context.read(), bytes):
        return None
    parse(frame, report := pb.RunErrandsRequest())
    if report.WhichOneof("body") is None:
        raise ProtocolError("a message of unknown kind")
    return report


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text[:_LONGEST_MESSAGE])
