"""Feather, and Arrow's IPC files and streams."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pyarrow as pa

from nestcore.errors import InputError
from nestdata import limits
from nestdata.formats.arrow_sizes import messages
from nestdata.formats.blocks import check_unpacked
from nestdata.formats.opened import Opened
from nestdata.formats.tables import TablePart


class ArrowPart(TablePart):
    def __init__(self, opened: Opened) -> None:
        self._opened = opened
        with self._reader() as (schema, _):
            super().__init__(opened.source, "Arrow", schema, opened.options.drop)

    @contextmanager
    def _reader(self) -> Iterator[tuple[Any, Iterator[Any]]]:
        """The schema and the batches."""
        handle, options = self._opened.handle, pa.ipc.IpcReadOptions(use_threads=False)
        try:
            with handle.for_arrow() as stream:
                if (magic := handle.read_at(0, 4)) == b"ARRO":
                    file = pa.ipc.open_file(stream, options=options)
                    batches = map(file.get_batch, range(file.num_record_batches))
                    yield file.schema, self._within_limits(batches, is_file=True)
                elif magic == b"FEA1":
                    from pyarrow import feather

                    table = feather.read_table(stream, use_threads=False)
                    yield table.schema, iter(table.to_batches())
                else:
                    reader = pa.ipc.open_stream(stream, options=options)
                    yield reader.schema, self._within_limits(iter(reader), is_file=False)
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, UnicodeError, struct.error) as error:
            reason = str(error).partition("\n")[0]
            if isinstance(error, pa.ArrowNotImplementedError):
                raise InputError(
                    f"{self._opened.source} uses a part of Arrow that pyarrow {pa.__version__} cannot read "
                    f"({reason}); upgrade pyarrow, or save it as Parquet"
                ) from None
            raise InputError(
                f"{self._opened.source} is not a whole Arrow file ({reason}); copy it again"
            ) from None

    def _within_limits(self, batches: Iterator[Any], is_file: bool) -> Iterator[Any]:
        """Each batch is measured before it is read. Dictionaries stay in memory, and so count with it."""
        source, held = self._opened.source, (0, 0)
        for message in messages(self._opened.handle, is_file):
            stored, unpacked = held
            for sizes in message.buffers:
                check_unpacked(source, "a column of a record batch", *sizes, limits.MAX_BUFFER_BYTES)
                stored, unpacked = stored + sizes[0], unpacked + max(sizes)
            check_unpacked(source, "a record batch", stored, unpacked, limits.MAX_BATCH_BYTES)
            if message.is_record_batch:
                yield from islice(batches, 1)
            else:
                held = stored, unpacked
        yield from batches  # there is none, unless pyarrow has a fault to report

    def batches(self) -> Iterator[Any]:
        with self._reader() as (_, batches):
            for batch in batches:
                for at in self.decoded:
                    batch.column(at).validate(full=True)  # the reader trusts the offsets in the file
                yield self.with_nulls(batch.select(self.decoded))


open_part = ArrowPart
