"""Parquet files, read a few pages at a time however large their row groups are."""

import base64
import errno
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any
from weakref import WeakKeyDictionary

import pyarrow as pa
import pyarrow.parquet

from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata import limits
from nestdata.formats.arrow_buffers import batch_of
from nestdata.formats.arrow_types import from_parquet_intervals, is_number, is_text
from nestdata.formats.blocks import Cut, check_unpacked, check_width
from nestdata.formats.opened import Opened
from nestdata.formats.parquet_pages import pages
from nestdata.formats.row_groups import MOST_OPEN_COLUMNS, SlicedGroup
from nestdata.formats.tables import TablePart, block_rows

ROW_GROUP_BYTES = 2**28
_HELD_BYTES = 2**27
_LONG_COLUMN = 4096
_PAGE_VALUES = 2**17
_SLICE_PIECES, _SPILLED_SLICE_PIECES = 2, 16
"""The size of a slice. Longer ones decode faster, but each thread holds about two unless they are spilled."""
_SHARED_GROUPS = 4
_SHARED: WeakKeyDictionary[object, dict[object, SlicedGroup]] = WeakKeyDictionary()
_SHARING = threading.Lock()
_UNSUPPORTED = r"(?i)not (yet )?(implemented|supported)|decrypt"
_NO_DICTIONARY = {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}
"""pyarrow cannot read text in these encodings as a dictionary."""


def _written_as_dictionaries(metadata: Any) -> list[str]:
    """pyarrow restores the type of a category only where its values are text."""
    if not (stored := (metadata.metadata or {}).get(b"ARROW:schema")):
        return []
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
    return [field.name for field in schema if pa.types.is_dictionary(field.type)]


def _leaves(kind: Any) -> int:
    """How many of the file's columns store a field of this type."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaves(kind.field(at).type) for at in range(kind.num_fields)) or 1


class ParquetPart(TablePart):
    def __init__(self, opened: Opened) -> None:
        self._opened = opened
        self._stream = opened.stack.enter_context(opened.handle.for_arrow())
        with self._whole():
            footer = pyarrow.parquet.ParquetFile(self._stream)
            self._metadata, schema = footer.metadata, footer.schema_arrow
            check_width(opened.source, len(schema))
            starts = accumulate((_leaves(field.type) for field in schema), initial=0)
            self._columns = [range(*bounds) for bounds in pairwise(starts)]
            self._intervals = {
                at
                for at, field in enumerate(schema)
                if field.type == pa.binary(12)
                and footer.schema.column(self._columns[at][0]).converted_type == "INTERVAL"
            }
            for at in self._intervals:
                schema = schema.set(at, schema.field(at).with_type(pa.month_day_nano_interval()))
            self._groups = range(*opened.cut["groups"]) if opened.cut else range(footer.num_row_groups)
            self.first_row = opened.cut["first_row"] if opened.cut else 1
            categories = _written_as_dictionaries(self._metadata)
            super().__init__(opened.source, "Parquet", schema, opened.options.drop, categories)

    @cached_property
    def _strings(self) -> set[int]:
        return {self._columns[at][0] for at in self.decoded if is_text(self.schema.field(at).type)}

    def _reading(self, groups: Sequence[int], is_buffered: bool = True) -> Callable[[Any], Any]:
        """Makes a reader for a stream of the file. Without a buffer, each column is read whole."""
        texts = self._strings
        for stored in map(self._metadata.row_group, groups):
            texts = {column for column in texts if _NO_DICTIONARY.isdisjoint(stored.column(column).encodings)}
        return partial(
            pyarrow.parquet.ParquetFile,
            metadata=self._metadata,
            buffer_size=is_buffered * (2**16 if self._opened.handle.path else 2**19),
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit="us",  # Spark's 0001-01-01 and 9999-12-31 overflow as nanoseconds
            read_dictionary=sorted(texts),
        )

    def _stored(self, fields: Sequence[int]) -> list[int]:
        return [column for at in fields for column in self._columns[at]]

    def _batch(self, decoded: Any) -> Any:
        batch = self.with_nulls(decoded)
        for at in self._intervals.intersection(self.decoded):
            batch = batch.set_column(at, "", from_parquet_intervals(batch.column(at)))
        return batch

    @contextmanager
    def _whole(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise  # the scratch folder's fault, not the file's
            reason = str(error).partition("\n")[0]
            if isinstance(error, pa.ArrowNotImplementedError) or re.search(_UNSUPPORTED, reason):
                raise InputError(
                    f"{self._opened.source} uses a part of Parquet that pyarrow {pa.__version__} cannot read "
                    f"({reason}); upgrade pyarrow, or save it with default settings"
                ) from None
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
        if len(cuts) >= limits.FEW_PIECES:
            return cuts
        return [
            cut | self._slicing(cut["groups"][0]) if cut["groups"][1] - cut["groups"][0] == 1 else cut
            for cut in cuts
        ]

    def _slicing(self, group: int) -> Cut:
        """What `Piece.slices` needs to know of a row group, if slices would pay."""
        stored = self._metadata.row_group(group)
        size, rows, texts = stored.total_byte_size, stored.num_rows, map(stored.column, self._strings)
        # Each slice goes through its levels anew, which takes hundreds of times as long as decoding them.
        levels = sum(c.data_page_offset - c.dictionary_page_offset for c in texts if c.dictionary_page_offset)
        if not rows or not self.decoded or 200 * levels > size:
            return {}
        step, fitting, _ = self._pace([group], size, rows)
        most_bytes = limits.PIECE_BYTES * (_SPILLED_SLICE_PIECES if self._spills(size) else _SLICE_PIECES)
        blocks = min(fitting, most_bytes // max(8 * len(self.names), size // rows)) // step
        return {"slices": {"rows": rows, "block_rows": step, "most_blocks": blocks}} if blocks else {}

    def first_batches(self) -> Iterator[Any]:
        with self._whole():
            for group in range(self._metadata.num_row_groups):
                yield from self._side_by_side([group], min(1024, self._rows_that_fit([group])))

    def batches(self) -> Iterator[Any]:
        cut = self._opened.cut or {}
        with self._whole():
            for groups, size, rows in self._runs():
                step, fitting, by_column = self._pace(groups, size, rows)
                if "skip" in cut:
                    yield from self._slice(cut, groups[0], step)
                    continue
                if size <= ROW_GROUP_BYTES:
                    self._opened.handle.prefetch(self._span(groups[0])[0], self._span(groups[-1])[1])
                if by_column:
                    yield self._batch(self._by_column(groups))
                elif self._spills(size):
                    sliced = self._sliced(groups, several := step * min(8, fitting // step))
                    for number in range(-(-rows // several)):
                        yield from self._batches_of(sliced.take(number, self._opened.handle), step)
                else:
                    yield from self._side_by_side(groups, step)

    def _pace(self, groups: list[int], size: int, rows: int) -> tuple[int, int, bool]:
        """The rows of a block, the most that may be decoded at once, and whether all may be."""
        width, fitting = len(self.decoded), self._rows_that_fit(groups)
        is_flat = width and not any(self.schema.field(at).type.num_fields for at in self.decoded)
        if is_flat and fitting >= rows >= _LONG_COLUMN and max(size, 8 * rows * width) <= _HELD_BYTES:
            return block_rows(len(self.names)), fitting, True
        return min(fitting, block_rows(width, size // max(1, rows))), fitting, False

    def _rows_that_fit(self, groups: Sequence[int]) -> int:
        """How many may be decoded at once, however the long values lie among them. Checks the limits."""
        fields = {
            at: self.schema.field(at) for at in self.decoded if not is_number(self.schema.field(at).type)
        }
        fitting = 2**62
        for stored in map(self._metadata.row_group, groups):
            row_bytes = 0
            for at, field in fields.items():
                chunks = map(stored.column, self._columns[at])
                row_bytes += sum(self._row_bytes(chunk, field.name, stored.num_rows) for chunk in chunks)
            fitting = min(fitting, max(1, limits.MAX_BATCH_BYTES // max(1, row_bytes)))
        return fitting

    def _row_bytes(self, chunk: Any, name: str, rows: int) -> int:
        """What a row takes of this column, in the page where that is most."""
        source, most = f"{self._opened.source}, column {quoted(name)}", 8 * chunk.num_values // max(1, rows)
        # Such a value may repeat all of the one before it, at no cost in the page.
        shares_prefixes = "DELTA_BYTE_ARRAY" in chunk.encodings
        if shares_prefixes or chunk.total_uncompressed_size > limits.MAX_LINE_CHARACTERS:
            for page in pages(self._opened.handle, chunk):
                check_unpacked(source, "a page", page.stored, page.unpacked, limits.MAX_BUFFER_BYTES)
                if page.values:
                    most = max(most, page.unpacked // (1 if shares_prefixes else page.values))
        if not shares_prefixes and most > 2 * limits.MAX_LINE_CHARACTERS:  # spares decoding them
            raise InputError(
                f"{source} has rows past the limit of {limits.MAX_LINE_CHARACTERS:,} bytes; "
                "save it without its longest values"
            )
        return int(most)

    def _side_by_side(self, groups: list[int], rows: int) -> Iterator[Any]:
        file = self._reading(groups)(self._stream).reader
        return map(
            self._batch, file.iter_batches(rows, groups, self._stored(self.decoded), use_threads=False)
        )

    def _by_column(self, groups: list[int]) -> Any:
        """Twice as fast as all columns side by side, whose pages push each other out of the cache."""
        file = self._reading(groups, is_buffered=False)(self._stream).reader
        columns = (
            file.read_row_groups(groups, self._stored([at]), use_threads=False)[0] for at in self.decoded
        )
        return batch_of(
            [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in columns]
        )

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

    def _slice(self, cut: Cut, group: int, step: int) -> Iterator[Any]:
        """Other pieces that are opened through the same storage have the other slices."""
        key, rows = (self._opened.source, cut["version"], group), cut["slice_rows"]
        with _SHARING:
            shared = _SHARED.setdefault(self._opened.storage, {})
            sliced = shared[key] = shared.get(key) or self._sliced([group], rows)
            for old in list(shared)[:-_SHARED_GROUPS]:
                del shared[old]
        table = sliced.take(cut["skip"] // rows, self._opened.handle)
        if sliced.taken * rows >= self._metadata.row_group(group).num_rows:
            with _SHARING:
                shared.pop(key, None)
        return self._batches_of(table, step)

    def _sliced(self, groups: list[int], rows: int) -> SlicedGroup:
        spills = self._spills(sum(self._metadata.row_group(group).total_byte_size for group in groups))
        # A column decodes fastest while its dictionary stays in the processor's cache.
        at_once = max(rows, min(_PAGE_VALUES, self._rows_that_fit(groups))) // rows * rows if spills else rows

        reading, columns = self._reading(groups), self._columns

        def decode(
            stream: Any, fields: Sequence[int]
        ) -> Any:  # without `self`, or the storage would never go
            stored = [column for at in fields for column in columns[at]]
            return reading(stream).reader.iter_batches(at_once, groups, stored, use_threads=False)

        return SlicedGroup(self._opened, self.decoded, decode, rows, spills)

    def _spills(self, size: int) -> bool:
        return size > ROW_GROUP_BYTES and len(self.decoded) > MOST_OPEN_COLUMNS

    def _batches_of(self, table: Any, step: int) -> Iterator[Any]:
        return map(self._batch, table.to_batches(step))


open_part = ParquetPart
