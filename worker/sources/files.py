"""Rows that the worker reads from the user's files itself, and its part in the passes that scan them."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from nestcore.batch import Batch
from nestcore.chunks import contiguous
from nestcore.errors import InputError, NestgradError, ProtocolError, TemporaryError
from nestcore.rows.checksum import rows_changed
from nestcore.wire import data_pb2 as pb
from nestcore.wire.codec import parse
from nestcore.wire.data_codec import SCAN_FORMAT
from nestdata.formats.blocks import CutError
from nestdata.formats.storage import AccessError, ChangedError

from .base import ChunkRange, Line, OutOfReachError, RowSource, off_the_loop
from .roots import DataRoots

if TYPE_CHECKING:
    from .scanner import Scanner

log = logging.getLogger(__name__)

_KEEP_PARSED_S = 60.0
"""Pieces stay parsed from one pass to the next. A worker that gets no slot frees them after this."""


class FileSource(RowSource):
    def __init__(self, roots: DataRoots) -> None:
        super().__init__(roots)
        self._scanner: Scanner | None = None
        self._timer: asyncio.TimerHandle | None = None

    def rest(self) -> None:
        self._scanner = None

    async def _with_scanner(self, work: "Callable[[Scanner], Any]") -> Any:
        def run() -> Any:
            from .scanner import Scanner  # only now does this worker import the formats

            self._scanner = scanner = self._scanner or Scanner(self._roots)
            return work(scanner)

        try:
            return await off_the_loop(run)
        finally:
            if self._timer:
                self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_later(_KEEP_PARSED_S, self.rest)

    async def read(self, directions: Any, wanted: ChunkRange, line: Line) -> list[Batch]:
        batches: list[Batch] = await self._with_scanner(partial(self._read, directions, wanted))
        return batches

    def _read(self, directions: Any, wanted: ChunkRange, scanner: "Scanner") -> list[Batch]:
        files = scanner.files(directions)
        try:
            self._roots.require_any()
            # A view of a part of a block would keep all of it in memory.
            batches = list(map(contiguous, files.rows(scanner.reader, wanted.start, wanted.stop)))
        except (NestgradError, OSError) as error:
            raise OutOfReachError(str(error)) from error
        if wanted.is_exactly(batches):
            return batches
        if isinstance(directions, dict):  # from release 183e760
            raise OutOfReachError(f"{files.name} has changed, or the main node's release reads it otherwise")
        raise rows_changed(files.name)

    async def help_to_scan(self, name: str, line: Line) -> None:
        call = line.call("stream_stream", "RunErrands")
        offer = pb.Offer(name=name, reads=bool(self._roots), scan_format=SCAN_FORMAT)
        report, order = pb.RunErrandsRequest(offer=offer), pb.RunErrandsResponse()
        scan_pass = order
        try:
            while True:
                await call.write(report.SerializeToString())
                if not isinstance(frame := await call.read(), bytes):
                    return
                parse(frame, order := pb.RunErrandsResponse())
                scan_pass = order if order.brief else scan_pass
                report = await self._with_scanner(partial(_attempt, scan_pass, order.errand))
        finally:
            call.cancel()


def _attempt(scan_pass: pb.RunErrandsResponse, piece: bytes, scanner: "Scanner") -> pb.RunErrandsRequest:
    try:
        return pb.RunErrandsRequest(answer=scanner.run(scan_pass, piece))
    except CutError as error:
        return pb.RunErrandsRequest(fault=pb.Fault(kind="cut", message=str(error)))
    except MemoryError:
        return pb.RunErrandsRequest(obstacle=pb.Obstacle(message="it ran out of memory"))
    except (NestgradError, OSError) as error:
        # Another worker may have the right credentials, or the right file.
        if isinstance(error, InputError) and not isinstance(error, AccessError | ChangedError):
            return pb.RunErrandsRequest(fault=pb.Fault(message=str(error)))
        message = f"it was sent {error}" if isinstance(error, ProtocolError) else str(error)
        log.warning("cannot read the data: %s", message)
        obstacle = pb.Obstacle(message=message, may_pass=isinstance(error, TemporaryError))
        return pb.RunErrandsRequest(obstacle=obstacle)
