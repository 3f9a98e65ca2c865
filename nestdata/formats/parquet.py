"""Parquet files, read a few pages at a time however large their row groups are."""

import base64
import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from nestcore.errors import InputError
from nestdata import limits
from nestdata.formats.arrow_block import is_text
from nestdata.formats.blocks import Cut, check_width
from nestdata.formats.opened import Opened
from nestdata.formats.tables import TablePart, block_rows

# A column that is being read holds a page and a dictionary, about 3 MB together. So a large row group
# of a wide table is read in strips.
COLUMNS_AT_ONCE = 48
ROW_GROUP_BYTES = 2**28
_HELD_BYTES = 2**27
_LONG_COLUMN = 4096


def _written_as_dictionaries(metadata: Any) -> list[str]:
    """pyarrow restores the type of a category only where its values are text."""
    if not (stored := (metadata.metadata or {}).get(b"ARROW:schema")):
        return []
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
    return [field.name for field in schema if pa.types.is_dictionary(field.type)]


class ParquetPart(TablePart):
    def __init__(self, opened: Opened) -> None:
        self._opened = opened
        self._stream = opened.stack.enter_context(opened.handle.for_arrow())
        with self._whole():
            footer = pyarrow.parquet.ParquetFile(self._stream)
            self._metadata, schema = footer.metadata, footer.schema_arrow
            check_width(opened.source, len(schema))
            self._schema = schema
            self._groups = range(*opened.cut["groups"]) if opened.cut else range(footer.num_row_groups)
            self.first_row = opened.cut["first_row"] if opened.cut else 1
            categories = _written_as_dictionaries(self._metadata)
            super().__init__(opened.source, "Parquet", schema, opened.options.drop, categories)

    def _file(self, is_buffered: bool = True) -> Any:
        """Without a buffer, each column of a row group is read whole."""
        return pyarrow.parquet.ParquetFile(
            self._stream,
            metadata=self._metadata,
            buffer_size=is_buffered * (2**16 if self._opened.handle.path else 2**19),
            pre_buffer=False,
            page_checksum_verification=True,
            read_dictionary=[field.name for field in self._schema if is_text(field.type)],
        )

    @contextmanager
    def _whole(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise  # the scratch folder's fault, not the file's
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"{self._opened.source} is not a whole Parquet file ({reason}); copy it again"
            ) from None

    def _span(self, group: int) -> tuple[int, int]:
        """Where a row group lies in the file."""
        stored = self._metadata.row_group(group)
        ends = [stored.column(0), stored.column(stored.num_columns - 1)]
        first, last = (column.dictionary_page_offset or column.data_page_offset for column in ends)
        return first, max(first, last + ends[1].total_compressed_size)

    def cuts(self) -> list[Cut]:
        cuts: list[Cut] = []
        first_row, size = 1, limits.PIECE_BYTES
        for group in self._groups:
            stored, (start, stop) = self._metadata.row_group(group), self._span(group)
            if size >= limits.PIECE_BYTES:
                cuts.append(
                    {"groups": [group, group], "span": [start, start], "first_row": first_row, "rows": 0}
                )
                size = 0
            cut = cuts[-1]
            cut["groups"][1], cut["span"][1], cut["rows"] = group + 1, stop, cut["rows"] + stored.num_rows
            first_row, size = first_row + stored.num_rows, size + stored.total_byte_size
        return cuts

    def first_batches(self) -> Iterator[list[Any]]:
        with self._whole():
            yield from (batch.columns for batch in self._file().iter_batches(1024, use_threads=False))

    def batches(self) -> Iterator[list[Any]]:
        names, file = self._schema.names, None
        is_flat = len(set(names)) == len(names) and not any(field.type.num_fields for field in self._schema)
        with self._whole():
            for groups, size, rows in self._runs():
                if size > limits.MAX_LINE_CHARACTERS * max(1, rows):
                    raise InputError(
                        f"{self.source} has rows past the limit of {limits.MAX_LINE_CHARACTERS:,} bytes; "
                        "save it without its longest values"
                    )
                step = block_rows(len(names), size // max(1, rows))
                if size <= ROW_GROUP_BYTES:
                    self._opened.handle.prefetch(self._span(groups[0])[0], self._span(groups[-1])[1])
                if is_flat and rows >= _LONG_COLUMN and max(size, 8 * rows * len(names)) <= _HELD_BYTES:
                    yield self._by_column(groups)
                elif size > ROW_GROUP_BYTES and len(set(names)) == len(names) > COLUMNS_AT_ONCE:
                    yield from self._through_disk(groups, step)
                else:
                    file = file or self._file()
                    yield from (batch.columns for batch in file.iter_batches(step, groups, use_threads=False))

    def _by_column(self, groups: list[int]) -> list[Any]:
        """Twice as fast as all columns side by side, whose pages push each other out of the cache."""
        file = self._file(is_buffered=False)
        columns = (
            file.read_row_groups(groups, [name], use_threads=False)[name] for name in self._schema.names
        )
        return [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in columns]

    def _runs(self) -> Iterator[tuple[list[int], int, int]]:
        """Row groups with their bytes and rows. Small ones go together, lest each be a block of its own."""
        groups: list[int] = []
        size = rows = 0
        for group in self._groups:
            stored = self._metadata.row_group(group)
            groups, size, rows = [*groups, group], size + stored.total_byte_size, rows + stored.num_rows
            if size > limits.BLOCK_CHARACTERS or group == self._groups[-1]:
                yield groups, size, rows
                groups, size, rows = [], 0, 0

    def _through_disk(self, groups: list[int], rows: int) -> Iterator[list[Any]]:
        """Decode a strip of columns at a time, then read the strips back side by side."""
        names, file = self._schema.names, self._file()
        with self._opened.temporary() as disk:

            def read_back(extents: list[tuple[int, int]]) -> Iterator[Any]:
                for offset, size in extents:
                    yield from pa.ipc.open_stream(os.pread(disk.fileno(), size, offset))

            strips = []
            for start in range(0, len(names), COLUMNS_AT_ONCE):
                chosen, extents = names[start : start + COLUMNS_AT_ONCE], []
                for batch in file.iter_batches(rows, groups, chosen, use_threads=False):
                    offset, strip = disk.tell(), batch.select(chosen)
                    with pa.ipc.new_stream(disk, strip.schema) as writer:
                        writer.write_batch(strip)
                    extents.append((offset, disk.tell() - offset))
                strips.append(read_back(extents))
            disk.flush()
            # pyarrow may cut the strips at different rows.
            heads: list[Any] = [next(strip, None) for strip in strips]
            while common := min(0 if head is None else head.num_rows for head in heads):
                yield [column for head in heads for column in head.slice(0, common).columns]
                heads = [
                    head.slice(common) if head.num_rows > common else next(strip, None)
                    for head, strip in zip(heads, strips, strict=True)
                ]


open_part = ParquetPart
