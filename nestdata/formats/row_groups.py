"""Lets several threads read slices of one large Parquet row group, and decode it only once between them.

pyarrow can begin a column only at the start of its row group. So the columns are dealt into strips, each of
which is decoded in order by whichever thread needs its next slice, while other threads work on other strips.
"""

import mmap
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import pyarrow as pa

from nestcore.threads import usable_threads
from nestdata.formats.opened import Opened
from nestdata.formats.storage import Handle

Decoder = Callable[[Any, Sequence[int]], Iterator[Any]]
"""From a stream of the file and some of its fields, their record batches."""

COLUMNS_AT_ONCE = 16
MOST_OPEN_COLUMNS = 128
"""A column that is being read holds a page and a dictionary, about 3 MB together. So with more than these,
each strip is decoded in one go, and waits in a temporary file."""
_STRIPS = 16


class SlicedGroup:
    def __init__(
        self, opened: Opened, fields: Sequence[int], decode: Decoder, rows: int, spills: bool
    ) -> None:
        """A slice has so many `rows`. This may outlive `opened`."""
        width = min(COLUMNS_AT_ONCE, -(-len(fields) // _STRIPS))
        self.taken = 0
        spill = _Spill(opened) if spills else None
        self._strips = [
            _Strip(fields[start : start + width], decode, rows, spill)
            for start in range(0, len(fields), width)
        ]

    def take(self, number: int, handle: Handle) -> Any:
        """That slice, as a table."""
        tables, waiting, busy = {}, deque(self._strips), 0
        while waiting:
            if (strip := waiting.popleft()).lock.acquire(blocking=busy > len(waiting)):
                try:
                    tables[strip], busy = strip.take(number, handle), 0
                finally:
                    strip.lock.release()
            else:
                waiting.append(strip)
                busy += 1
        self.taken += 1
        columns = [column for strip in self._strips for column in tables[strip].columns]
        return pa.Table.from_arrays(columns, [""] * len(columns))


class _Spill:
    """A temporary file for each slice, so that its pages are free for the encoded rows once it is read."""

    def __init__(self, opened: Opened) -> None:
        self._opened, self._lock = opened, threading.Lock()
        self._files: WeakValueDictionary[int, _SpillFile] = WeakValueDictionary()

    def write(self, number: int, table: Any) -> Callable[[], Any]:
        """Returns what reads the table back. The file lasts as long as any such function or table does."""
        with self._lock:
            file = self._files[number] = self._files.get(number) or _SpillFile(self._opened)
        return partial(file.read, *file.write(table))


class _SpillFile:
    def __init__(self, opened: Opened) -> None:
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        self._file, self._lock = replace(opened, stack=stack).temporary(), threading.Lock()

    def write(self, table: Any) -> tuple[int, int]:
        with self._lock:
            offset = self._file.tell()
            with pa.ipc.new_stream(self._file, table.schema) as writer:
                writer.write_table(table)
            self._file.flush()
            return offset, self._file.tell() - offset

    def read(self, offset: int, size: int) -> Any:
        margin = offset % mmap.ALLOCATIONGRANULARITY
        pages = mmap.mmap(self._file.fileno(), margin + size, prot=mmap.PROT_READ, offset=offset - margin)
        return pa.ipc.open_stream(pa.py_buffer(pages)[margin:]).read_all()


class _Strip:
    def __init__(self, fields: Sequence[int], decode: Decoder, rows: int, spill: _Spill | None) -> None:
        self.lock = threading.Lock()
        self._fields, self._decode, self._rows, self._spill = fields, decode, rows, spill
        self._handles: list[Handle] = []
        """Its one entry is the caller's, since that of an earlier caller may have been closed."""
        self._slices: Iterator[tuple[int, Any]] = iter(())
        self._next, self._most_kept = 0, usable_threads()
        self._kept: dict[int, Any] = {}
        """Slices that were decoded ahead of their callers, or what reads each from the spill."""

    def take(self, number: int, handle: Handle) -> Any:
        self._handles[:] = [handle]
        if number not in self._kept:
            try:
                self._decode_up_to(number)
            except BaseException:
                self._next = 0  # so that every caller meets the error
                raise
        kept = self._kept.pop(number)
        return kept() if self._spill else kept

    def _decode_up_to(self, number: int) -> None:
        if not 0 < self._next <= number:
            handles = self._handles
            stream = Handle(handles[0].size, lambda *where: handles[0].read_at(*where), handles[0].path)
            self._slices = enumerate(_regrouped(self._decode(stream.for_arrow(), self._fields), self._rows))
        for at, table in self._slices:
            self._kept[at], self._next = self._spill.write(at, table) if self._spill else table, at + 1
            if not self._spill:
                self._kept.pop(at - self._most_kept, None)
                if at == number:
                    break
        else:
            self._slices = iter(())  # `enumerate` holds its last slice, and with it the whole strip
        if number not in self._kept:
            raise ValueError("a row group has fewer rows than its footer says")


def _regrouped(batches: Iterable[Any], rows: int) -> Iterator[Any]:
    """Tables of so many rows, wherever pyarrow has cut."""
    rest: Any = None
    for batch in batches:
        rest = pa.Table.from_batches([*(rest.to_batches() if rest else ()), batch])
        while len(rest) >= rows:
            yield rest.slice(0, rows)
            rest = rest.slice(rows) if len(rest) > rows else ()
    if rest:
        yield rest
