"""Has workers run a pass: hands pieces to whoever is free, and collects and checks the results."""

import asyncio
import itertools
import logging
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nestcore.errors import InputError, ProtocolError, RunError
from nestcore.wire import data_pb2 as pb
from nestcore.wire.codec import parse
from nestcore.wire.data_codec import SCAN_FORMAT, pack, unpack
from nestdata.formats.blocks import CutError

from .work_queue import WorkQueue

if TYPE_CHECKING:  # a fit to arrays does without the file formats
    from nestdata.intake.executor import Pass, Result
    from nestdata.intake.reader import PlacedPiece

log = logging.getLogger(__name__)

_POLL_S = 0.25
_FOR_OTHERS_S = 15.0
"""How long further workers are waited for when all that are connected have failed."""
_LONGEST_MESSAGE = 2000
_OUTDATED = "runs another release"


class NoReadersError(RunError):
    def __init__(self, reason: str, may_pass: bool = False, outdated: bool = False) -> None:
        """`outdated` workers could read the data for a main node of their own release."""
        super().__init__(f"no worker can read the data ({reason})")
        self.may_pass, self.outdated = may_pass, outdated


@dataclass
class _Reader:
    name: str
    unfit: str
    """Completes "a worker …", for one that can read no data at all."""
    obstacle: str = ""
    """Why it cannot read the current data."""
    may_pass: bool = False

    def reset(self) -> None:
        self.obstacle = self.unfit and f"it {self.unfit}"


@dataclass
class _Running:
    scan_pass: "Pass[Any]"
    packed: bytes
    pieces: "Sequence[PlacedPiece]"
    work: WorkQueue
    results: queue.SimpleQueue[tuple[int, Any, str] | None] = field(default_factory=queue.SimpleQueue)
    """None follows the last."""
    fault: InputError | None = None


class PassDispatcher:
    """`attend` runs on the server's event loop, and the other methods on the thread that loads."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._readers: dict[int, _Reader] = {}
        self._running: _Running | None = None
        self._news: asyncio.Future[None] = self._loop.create_future()

    def census(self) -> list[str]:
        """For each connected worker, why it can read no data, or "" if it can."""
        return [reader.unfit for reader in list(self._readers.values())]

    def map(
        self,
        scan_pass: "Pass[Result]",
        workers: int,
        patience_s: float,
        waiting: Callable[[], None],
        pieces: "Sequence[PlacedPiece]",
    ) -> "Iterator[tuple[int, Result, str]]":
        """Results as they come, each with its worker's name, and then any fault of the earliest piece.

        Raises NoReadersError when all `workers` have failed, or none could help for `patience_s`.
        """
        order = pb.RunErrandsResponse(
            kind=type(scan_pass).__name__,
            brief=pack(scan_pass),
            share=pieces_per_worker(len(pieces), workers),
        )
        running = _Running(scan_pass, order.SerializeToString(), pieces, WorkQueue(len(pieces), workers))
        self._loop.call_soon_threadsafe(self._begin, running)
        helped_at = time.monotonic()
        try:
            while pieces:
                try:
                    if (result := running.results.get(timeout=_POLL_S)) is None:
                        break
                except queue.Empty:
                    waiting()
                    helped_at = self._helped_at(helped_at, workers, patience_s)
                else:
                    yield result
                    helped_at = time.monotonic()
        finally:
            self._loop.call_soon_threadsafe(self._begin, None)
        if running.fault:
            raise running.fault

    def _helped_at(self, before: float, workers: int, patience_s: float) -> float:
        """When a worker could last help. Raises if waiting longer is of no use."""
        readers, now = list(self._readers.values()), time.monotonic()
        if not all(reader.obstacle for reader in readers):
            return now
        # A spare that could never read is no reason to give up on workers that are yet to come.
        tried = sum(reader.unfit in ("", _OUTDATED) for reader in readers)
        if readers and (tried >= workers or now - before > min(patience_s, _FOR_OTHERS_S)):
            first, outdated = readers[0], any(reader.unfit == _OUTDATED for reader in readers)
            raise NoReadersError(f"{first.name}: {first.obstacle}", first.may_pass, outdated)
        if now - before > patience_s:
            raise NoReadersError(f"none was connected for {patience_s:g} s", may_pass=True)
        return before

    def _begin(self, running: _Running | None) -> None:
        self._running = running
        for reader in self._readers.values() if running else ():
            reader.reset()
        self._news.set_result(None)
        self._news = self._loop.create_future()

    async def attend(self, context: Any) -> None:
        """Serve one worker's stream until gRPC cancels this."""
        if (first := await _read(context)) is None:
            return
        unfit = (
            _OUTDATED * (first.offer.scan_format != SCAN_FORMAT)
            if first.offer.reads
            else "has no --data-root"
        )
        number = next(number for number in itertools.count() if number not in self._readers)
        reader = self._readers[number] = _Reader(_one_line(first.offer.name)[:128], unfit)
        reader.reset()
        told = None
        try:
            while True:
                running, now = None if reader.obstacle else self._running, time.monotonic()
                if running is None or (at := running.work.take(number, now)) is None:
                    await asyncio.wait([self._news], timeout=_POLL_S if running else None)
                    continue
                order = pb.RunErrandsResponse(errand=pack(running.pieces[at])).SerializeToString()
                order, told = order if running is told else running.packed + order, running  # protobuf merges
                try:
                    await context.write(order)
                    if (report := await _read(context)) is None:
                        return
                    _settle(running, at, report, reader, time.monotonic() - now)
                finally:
                    running.work.abandoned(at, now)
        finally:
            del self._readers[number]


def pieces_per_worker(pieces: int, workers: int) -> int:
    """Its share, and the two at the ends of that. So many are worth keeping parsed."""
    return pieces // workers + 2


def _settle(running: _Running, at: int, report: Any, reader: _Reader, took_s: float) -> None:
    if report.HasField("obstacle"):
        reader.obstacle = _one_line(report.obstacle.message) or "it gave no reason"
        reader.may_pass = report.obstacle.may_pass
        log.debug("%s cannot read the data: %s", reader.name, reader.obstacle)
    elif report.HasField("fault"):
        if running.work.finished(at, took_s):
            is_cut = report.fault.kind == "cut"
            running.fault = CutError("the data") if is_cut else InputError(_one_line(report.fault.message))
            running.work.drop_after(at)
    else:
        try:
            result = unpack(report.answer, running.scan_pass.result_type)
            if not running.scan_pass.fits(running.pieces[at], result):
                raise ProtocolError("a result that does not fit the data")
        except ProtocolError as error:
            reader.obstacle = _one_line(f"for {running.pieces[at].piece.file.source} it sent {error}")
            log.warning("%s takes no further part in this pass: %s", reader.name, reader.obstacle)
        else:
            if running.work.finished(at, took_s):
                running.results.put((at, result, reader.name))
    if running.work.is_done:
        running.results.put(None)


async def _read(context: Any) -> Any:
    if not isinstance(frame := await context.read(), bytes):
        return None
    parse(frame, report := pb.RunErrandsRequest())
    if report.WhichOneof("body") is None:
        raise ProtocolError("a message of unknown kind")
    return report


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text[:_LONGEST_MESSAGE])
