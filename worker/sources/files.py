"""Rows that the worker reads from the user's files itself, and the errands by which it helps to scan them."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from nestcore.batch import Batch
from nestcore.errors import InputError, NestgradError
from nestcore.wire import data_pb2 as pb
from nestcore.wire.codec import parse
from nestcore.wire.data_codec import Parcel, pack, unpack

from .base import Line, OutOfReachError, Run, Source, Surroundings, off_the_loop

if TYPE_CHECKING:
    from nestdata.intake.desk import Desk

log = logging.getLogger(__name__)

_KEEP_PARSED_S = 60.0
"""Pieces stay parsed from one pass to the next. A worker that gets no slot frees them after this."""


class FileSource(Source):
    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__(surroundings)
        self._desk: Desk | None = None
        self._timer: asyncio.TimerHandle | None = None

    def _open_desk(self) -> "Desk":
        # Only now does this worker import pyarrow.
        from nestdata.intake.desk import Desk

        self._desk = desk = self._desk or Desk.in_memory(self._surroundings.roots.admit, self._advanced)
        return desk

    def _advanced(self, rows: int, size: int) -> None:
        self._surroundings.bytes_loaded += size

    def rest(self) -> None:
        self._desk = None

    def _rest_later(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(_KEEP_PARSED_S, self.rest)

    async def read(self, way: Parcel, run: Run, line: Line) -> list[Batch]:
        try:
            return await off_the_loop(lambda: self._read(way, run))
        except _ChangedError as error:
            report = pb.ReportChangeRequest(dataset=run.dataset, message=str(error))
            await line.call("unary_unary", "ReportChange", report.SerializeToString())
            raise InputError(str(error)) from None
        finally:
            self._rest_later()

    def _read(self, way: Parcel, run: Run) -> list[Batch]:
        from nestdata.intake.desk import changed, is_fault_of_data

        try:
            batches = list(self._open_desk().rows(way, run.start, run.stop))
        except NestgradError as error:
            raise (_ChangedError if is_fault_of_data(error) else OutOfReachError)(str(error)) from None
        if not run.is_exactly(batches):
            raise _ChangedError(str(changed(way["name"])))
        return batches

    async def run_errands(self, name: str, line: Line) -> None:
        call = line.call("stream_stream", "RunErrands")
        report = pb.RunErrandsRequest(offer=pb.Offer(name=name, reads=bool(self._surroundings.roots)))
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


class _ChangedError(Exception):
    """The files no longer hold the rows that were scanned."""


def _attempt(open_desk: "Callable[[], Desk]", brief: Parcel, errand: Parcel) -> pb.RunErrandsRequest:
    from nestdata.formats.pieces import CutError
    from nestdata.intake.desk import is_fault_of_data

    try:
        return pb.RunErrandsRequest(answer=pack(open_desk().run(brief, errand)))
    except CutError as error:
        return pb.RunErrandsRequest(fault=pb.Fault(kind="cut", message=str(error)))
    except (NestgradError, OSError) as error:
        if is_fault_of_data(error):
            return pb.RunErrandsRequest(fault=pb.Fault(message=str(error)))
        log.warning("cannot read the data: %s", error)
        return pb.RunErrandsRequest(obstacle=str(error))
