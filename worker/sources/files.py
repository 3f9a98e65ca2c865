"""Rows that the worker reads from the user's files itself, and the errands by which it helps to scan them."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from nestcore.batch import Batch
from nestcore.chunks import contiguous
from nestcore.errors import NestgradError, TemporaryError
from nestcore.wire import data_pb2 as pb
from nestcore.wire.codec import parse
from nestcore.wire.data_codec import Parcel, pack, unpack
from nestdata.intake.checksum import rows_changed

from .base import Line, OutOfReachError, Run, Source, off_the_loop
from .roots import DataRoots

if TYPE_CHECKING:
    from nestdata.intake.desk import Desk

log = logging.getLogger(__name__)

_KEEP_PARSED_S = 60.0
"""Pieces stay parsed from one pass to the next. A worker that gets no slot frees them after this."""


class FileSource(Source):
    def __init__(self, roots: DataRoots) -> None:
        super().__init__(roots)
        self._desk: Desk | None = None
        self._timer: asyncio.TimerHandle | None = None

    def _open_desk(self) -> "Desk":
        from nestdata.intake.desk import Desk, files_under  # only now does this worker import pyarrow

        self._desk = desk = self._desk or Desk(files_under(self._roots.admit))
        return desk

    def rest(self) -> None:
        self._desk = None

    def _rest_later(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(_KEEP_PARSED_S, self.rest)

    async def read(self, way: Parcel, run: Run, line: Line) -> list[Batch]:
        try:
            return await off_the_loop(lambda: self._read(way, run))
        finally:
            self._rest_later()

    def _read(self, way: Parcel, run: Run) -> list[Batch]:
        try:
            self._roots.require_any()
            # A view of a part of a block would keep all of it in memory.
            batches = list(map(contiguous, self._open_desk().rows(way, run.start, run.stop)))
        except (NestgradError, OSError) as error:
            raise OutOfReachError(str(error)) from error
        if not run.is_exactly(batches):
            raise rows_changed(way["source"])
        return batches

    async def run_errands(self, name: str, line: Line) -> None:
        call = line.call("stream_stream", "RunErrands")
        report = pb.RunErrandsRequest(offer=pb.Offer(name=name, reads=bool(self._roots)))
        order, brief = pb.RunErrandsResponse(), Parcel()
        try:
            while True:
                await call.write(report.SerializeToString())
                if not isinstance(frame := await call.read(), bytes):
                    return
                parse(frame, order)
                brief = unpack(order.brief) if order.brief else brief
                report = await off_the_loop(partial(_attempt, self._open_desk, brief, unpack(order.errand)))
                self._rest_later()
        finally:
            call.cancel()


def _attempt(open_desk: "Callable[[], Desk]", brief: Parcel, errand: Parcel) -> pb.RunErrandsRequest:
    from nestdata.formats.blocks import CutError
    from nestdata.intake.desk import is_fault_of_data

    try:
        return pb.RunErrandsRequest(answer=pack(open_desk().run(brief, errand)))
    except CutError as error:
        return pb.RunErrandsRequest(fault=pb.Fault(kind="cut", message=str(error)))
    except MemoryError:
        return pb.RunErrandsRequest(obstacle=pb.Obstacle(message="it ran out of memory"))
    except (NestgradError, OSError) as error:
        if is_fault_of_data(error):
            return pb.RunErrandsRequest(fault=pb.Fault(message=str(error)))
        log.warning("cannot read the data: %s", error)
        return pb.RunErrandsRequest(
            obstacle=pb.Obstacle(message=str(error), may_pass=isinstance(error, TemporaryError))
        )
