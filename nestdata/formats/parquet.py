"""Parquet files, read a few pages at a time however large their row groups are."""

import errno
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata import limits
from nestdata.encoding.spelling import tidy
from nestdata.formats.arrow_block import ArrowBlock, strings
from nestdata.formats.blocks import Block, Cells, Part, check_width

# A column that is being read holds a page and a dictionary, about 3 MB together. So a large row group
# of a wide table is read in strips.
COLUMNS_AT_ONCE = 48
ROW_GROUP_BYTES = 2**26


def _simplified(column: Any) -> Any:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    return column


class _ParquetBlock(ArrowBlock):
    def __init__(self, part: Part, columns: Sequence[Any], first_row: int) -> None:
        super().__init__(columns, ".", partial(self._row_place, part.source, first_row))
        self._part = part

    @staticmethod
    def _row_place(source: str, first_row: int, row: int) -> str:
        return f"{source}, row {first_row + row}"

    def cells(self, position: int) -> Cells:
        try:
            return super().cells(position)
        except (pa.ArrowException, UnicodeError):
            raise InputError(
                f"{self._part.source}, column {quoted(self._part.names[position])}: its type, "
                f"{self._columns[position].type}, is neither a number nor text; --drop it, or split it "
                "into plain columns"
            ) from None


class ParquetPart(Part):
    def __init__(self, path: Path, source: str, partition: Mapping[str, str], scratch: Path | None) -> None:
        """`partition` holds the columns that the file's folders stand for, as in year=2024/."""
        self._path = path
        self._scratch = scratch
        self.source = source
        with self._open() as file:
            schema = file.schema_arrow
        check_width(source, len(schema))
        stored = schema.names
        self._partition = {name: value for name, value in partition.items() if name not in stored}
        super().__init__(source, "Parquet", [tidy(name) for name in (*stored, *self._partition)], named=True)
        self.row_names = [at for at, name in enumerate(stored) if name.startswith("__index_level_")]
        self.categorical = [at for at, field in enumerate(schema) if pa.types.is_dictionary(field.type)]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            # Without a buffer size, each column of a row group is read whole.
            with pyarrow.parquet.ParquetFile(self._path, buffer_size=2**16, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise  # the scratch folder's fault, not the file's
            reason = str(error).partition("\n")[0]
            raise InputError(f"{self.source} is not a whole Parquet file ({reason}); copy it again") from None

    def blocks(self) -> Iterator[Block]:
        first_row = 1
        with self._open() as file:
            for columns in self._batches(file):
                if columns and (rows := len(columns[0])):
                    columns += [pa.repeat(strings([value])[0], rows) for value in self._partition.values()]
                    yield _ParquetBlock(self, columns, first_row)
                    first_row += rows

    def _batches(self, file: Any) -> Iterator[list[Any]]:
        names, groups = file.schema_arrow.names, range(file.num_row_groups)
        sizes = [file.metadata.row_group(group).total_byte_size for group in groups]
        # Long text makes a row count for more cells than it has.
        cells = max(1, len(names), sum(sizes) // max(1, file.metadata.num_rows) // 16)
        rows = min(2**16, max(64, limits.BLOCK_CELLS // cells))
        can_select = len(set(names)) == len(names)

        def is_bulky(group: int) -> bool:
            return can_select and len(names) > COLUMNS_AT_ONCE and sizes[group] > ROW_GROUP_BYTES

        for bulky, run in groupby(groups, is_bulky):
            if bulky:
                for group in run:
                    yield from _through_disk(file, group, rows, self._scratch)
            else:
                for batch in file.iter_batches(rows, list(run), use_threads=False):
                    yield [_simplified(column) for column in batch.columns]


def _through_disk(file: Any, group: int, rows: int, scratch: Path | None) -> Iterator[list[Any]]:
    """Decode a row group a strip of columns at a time, then read the strips back side by side."""
    names = file.schema_arrow.names
    with tempfile.TemporaryFile(dir=scratch) as disk:

        def read_back(schema: Any, extents: list[tuple[int, int]]) -> Iterator[Any]:
            for offset, size in extents:
                yield pa.ipc.read_record_batch(pa.py_buffer(os.pread(disk.fileno(), size, offset)), schema)

        strips = []
        for start in range(0, len(names), COLUMNS_AT_ONCE):
            chosen, extents, schema = names[start : start + COLUMNS_AT_ONCE], [], None
            for batch in file.iter_batches(rows, [group], chosen, use_threads=False):
                plain = pa.RecordBatch.from_arrays([_simplified(batch[name]) for name in chosen], chosen)
                schema = plain.schema
                extents.append((disk.tell(), disk.write(plain.serialize())))
            strips.append(read_back(schema, extents))
        disk.flush()
        # pyarrow may cut the strips at different rows.
        heads = [next(strip, None) for strip in strips]
        while common := min(0 if head is None else head.num_rows for head in heads):
            yield [column for head in heads if head is not None for column in head.slice(0, common).columns]
            heads = [
                head.slice(common) if head is not None and head.num_rows > common else next(strip, None)
                for head, strip in zip(heads, strips, strict=True)
            ]
