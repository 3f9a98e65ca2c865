"""Feather, and Arrow's IPC files and streams."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from nestcore.errors import InputError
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
                    yield file.schema, map(file.get_batch, range(file.num_record_batches))
                elif magic == b"FEA1":
                    from pyarrow import feather

                    table = feather.read_table(stream, use_threads=False)
                    yield table.schema, iter(table.to_batches())
                else:
                    batches = pa.ipc.open_stream(stream, options=options)
                    yield batches.schema, batches
        except (pa.ArrowException, OSError, UnicodeError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"{self._opened.source} is not a whole Arrow file ({reason}); copy it again"
            ) from None

    def batches(self) -> Iterator[list[Any]]:
        with self._reader() as (_, batches):
            for batch in batches:
                batch.validate(full=True)  # the reader trusts the offsets in the file
                yield batch.columns


open_part = ArrowPart
