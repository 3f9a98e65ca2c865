"""Reads a Parquet file as the part of a Delta table that the log says it is."""

import base64
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata.formats import vectors
from nestdata.formats.arrow_buffers import array_of, batch_of, flags_of, strings
from nestdata.formats.arrow_types import is_readable, is_text
from nestdata.formats.blocks import Cut
from nestdata.formats.opened import Opened
from nestdata.formats.parquet import ParquetPart
from nestdata.formats.table_file import TableFile
from nestdata.formats.tables import TablePart


def _packed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content)).decode()


def _unpacked(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text)) if text else b""


def pack_schema(schema: Any) -> str:
    return _packed(schema.serialize().to_pybytes())


def pack_rows(flags: Any) -> str:
    return _packed(np.packbits(flags_of(flags)).tobytes())


def _positions(wanted: Any, stored: Any, mapping: str) -> list[int | None]:
    """Where a file has each field of the table, or None if it was written before that was added."""

    def mark(field: Any, key: str) -> str | None:
        value = (field.metadata or {}).get(key.encode())
        return str(value, "utf-8") if value else None

    if mapping == "id":
        by_id = {mark(field, "PARQUET:field_id"): at for at, field in enumerate(stored)}
        if not any(by_id):
            raise ValueError("the table maps columns by ID, and this file has none")
        return [by_id.get(mark(field, "delta.columnMapping.id")) for field in wanted]
    by_name = {field.name.casefold(): at for at, field in enumerate(stored)}
    by_name |= {field.name: at for at, field in enumerate(stored)}
    physical = "delta.columnMapping.physicalName"
    names = [(mapping == "name" and mark(field, physical)) or field.name for field in wanted]
    return [by_name.get(name, by_name.get(name.casefold())) for name in names]


class DeltaPart(TablePart):
    def __init__(self, opened: Opened, table: TableFile, partition: Mapping[str, str]) -> None:
        self._file = ParquetPart(opened)
        self._mapping = table.mapping
        self._partition = partition
        self._deleted = np.flatnonzero(np.unpackbits(np.frombuffer(_unpacked(table.deleted), np.uint8)))
        schema = pa.ipc.read_schema(pa.py_buffer(_unpacked(table.schema)))
        try:
            self._positions = _positions(schema, self._file.schema, table.mapping)
        except ValueError as error:
            raise InputError(f"{opened.source}: {error}; rewrite it with OPTIMIZE") from None
        self._file.decoded = sorted(
            at
            for field, at in zip(schema, self._positions, strict=True)
            if at is not None and (is_readable(field.type) or vectors.is_vector(field.type))
        )
        self._start = self._file.first_row - 1
        self.first_row = self._file.first_row - len(self._deleted_among(0, self._start))
        super().__init__(opened.source, "Parquet", schema, opened.options.drop)

    def _deleted_among(self, start: int, rows: int) -> NDArray[np.intp]:
        """Counted from `start`."""
        return self._deleted[slice(*np.searchsorted(self._deleted, [start, start + rows]))] - start

    def stored_row(self, row: int) -> int:
        kept_before = self._deleted - np.arange(len(self._deleted))
        return row + int(np.searchsorted(kept_before, row))

    def cuts(self) -> list[Cut]:
        return [
            cut | {"rows": cut["rows"] - len(self._deleted_among(cut["first_row"] - 1, cut["rows"]))}
            for cut in self._file.cuts()
        ]

    def first_batches(self) -> Iterator[Any]:
        return self._current(self._file.first_batches(), 0)

    def batches(self) -> Iterator[Any]:
        return self._current(self._file.batches(), self._start)

    def _current(self, batches: Iterator[Any], start: int) -> Iterator[Any]:
        for stored in batches:
            rows = stored.num_rows
            columns = [
                self._column(field, None if at is None else stored.column(at), rows)
                for field, at in zip(self.schema, self._positions, strict=True)
            ]
            if len(deleted := self._deleted_among(start, rows)):
                kept = array_of(np.delete(np.arange(rows, dtype=np.int32), deleted), pa.int32())
                columns = [column.take(kept) for column in columns]
            start += rows
            yield batch_of(columns)

    def _column(self, field: Any, stored: Any, rows: int) -> Any:
        if field.name in self._partition:  # even where the file has a column of that name
            value = strings([self._partition[field.name]])
            return pa.DictionaryArray.from_arrays(array_of(np.zeros(rows, np.int32), pa.int32()), value)
        if stored is None:
            return pa.nulls(rows, field.type)
        try:
            if vectors.is_vector(field.type) and self._mapping != "none":
                children = [stored.field(at) for at in _positions(field.type, stored.type, self._mapping)]
                return pa.StructArray.from_arrays(children, field.type.names, mask=stored.is_null())
            is_alike = is_text(field.type) and pa.types.is_dictionary(stored.type)
            is_alike |= pa.types.is_timestamp(field.type) and pa.types.is_timestamp(stored.type)
            return stored if is_alike or field.type.num_fields else stored.cast(field.type)
        except (pa.ArrowException, ValueError, TypeError):
            raise InputError(
                f"{self.source}, column {quoted(field.name)}: the file holds {stored.type}, and the table's "
                f"log says {field.type}; write the table again"
            ) from None
