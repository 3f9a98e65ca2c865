"""Parts over Arrow record batches, whose schema says what each column is."""

import json
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata import limits
from nestdata.formats import vectors
from nestdata.formats.arrow_block import ArrowBlock, arrow_cells, indices_of, with_indices
from nestdata.formats.arrow_buffers import batch_of
from nestdata.formats.arrow_types import ValuesError, first_row_past, has_levels, is_duration, is_readable
from nestdata.formats.blocks import (
    Block,
    Cells,
    Dictionary,
    Part,
    check_width,
    is_index_name,
    not_plain,
    unusable,
)
from nestdata.spelling import folded, tidy


def _pandas_marks(schema: Any) -> tuple[set[str], set[str]]:
    """The columns that pandas stored as its index, and as categories."""
    try:
        stored = json.loads((schema.metadata or {})[b"pandas"])
        index = {name for name in stored["index_columns"] if isinstance(name, str)}
        columns = stored["columns"]
        return index, {entry["field_name"] for entry in columns if entry["pandas_type"] == "categorical"}
    except (KeyError, TypeError, ValueError, RecursionError):
        return set(), set()


def block_rows(columns: int, bytes_per_row: int = 0) -> int:
    """Long text makes a row count for more cells than it has."""
    return min(2**16, max(1, limits.BLOCK_CELLS // max(1, columns, bytes_per_row // 16)))


class TablePart(Part):
    """A Spark vector becomes a column for each entry or, if it is long, the part's sparse matrix."""

    first_row = 1
    ordered: Collection[int] = ()
    """Categories whose order is declared: all of pandas', and those that Arrow marks as ordered."""

    def __init__(
        self, source: str, kind: str, schema: Any, dropped: Sequence[str], dictionaries: Sequence[str] = ()
    ) -> None:
        """`dictionaries` are columns that were written as categories, though `schema` no longer says so."""
        check_width(source, len(schema))
        super().__init__(source, kind, [], named=True)
        self.schema, self._fields = schema, list(schema)
        self.decoded = [
            at for at, field in enumerate(schema) if is_readable(field.type) or vectors.is_vector(field.type)
        ]
        """The fields that are worth decoding. Batches may have nulls in place of the others."""
        self.unreadable: dict[int, Any] = {}
        """The types of the columns that can only be dropped, by their positions."""
        self._texts = [at for at, field in enumerate(schema) if has_levels(field.type)]
        self._vectors = self._vector_sizes({folded(name) for name in dropped})
        if self._vectors is None:
            return
        index, categories = _pandas_marks(schema)
        row_names, categorical, text, durations, ordered = [], [], [], [], []
        for at, field in enumerate(self._fields):
            name, position = tidy(field.name), len(self.names)
            if (size := self._vectors.get(at)) is None:
                self.names.append(name)
                row_names += [position] * (field.name in index or is_index_name(name))
                is_declared = field.name in categories or getattr(field.type, "ordered", False)
                is_dictionary = field.name in dictionaries or pa.types.is_dictionary(field.type)
                ordered += [position] * is_declared
                categorical += [position] * (is_declared or is_dictionary)
                text += [position] * has_levels(field.type)
                durations += [position] * is_duration(field.type)
                if not is_readable(field.type):
                    self.unreadable[position] = field.type
            elif size <= vectors.MOST_AS_COLUMNS:
                self.names += [f"{name}[{entry}]" for entry in range(size)]
            else:
                self.indexed, self.index_base = True, 0
                self.kind += f", with the vector {quoted(name)}"
        check_width(source, len(self.names))
        self.row_names, self.categorical, self.text = row_names, categorical, text
        self.durations, self.ordered = set(durations), set(ordered)

    @abstractmethod
    def batches(self) -> Iterator[Any]:
        """Record batches, with a column for each field."""

    def first_batches(self) -> Iterator[Any]:
        """From the start of the file, even if this part is a later cut of it."""
        return self.batches()

    def with_nulls(self, decoded: Any) -> Any:
        """From a record batch of the fields `self.decoded`."""
        if len(self.decoded) == len(self._fields):
            return decoded
        columns, nulls = dict(zip(self.decoded, decoded.columns, strict=True)), pa.nulls(decoded.num_rows)
        return batch_of([columns.get(at, nulls) for at in range(len(self._fields))])

    def stored_row(self, row: int) -> int:
        """The number of a row in the file, which may have others that do not count."""
        return row

    def _vector_sizes(self, dropped: set[str]) -> dict[int, int] | None:
        """Of the vectors that are read. None if there are no rows to measure them by, as in an empty file."""
        names = {at: field.name for at, field in enumerate(self._fields) if vectors.is_vector(field.type)}
        wanted = {at: name for at, name in names.items() if folded(name) not in dropped}
        if not wanted:
            return {}
        if (batch := next(filter(len, self.first_batches()), None)) is None:
            return None
        sizes = {at: vectors.size_of(batch.column(at), self.source, name) for at, name in wanted.items()}
        # Only one can be the sparse matrix. The choice ignores --drop, which `predict` does not know.
        usual = [at for at, name in names.items() if name == "features" or len(names) == 1]
        return {at: size for at, size in sizes.items() if size <= vectors.MOST_AS_COLUMNS or at in usual[:1]}

    def sample(self) -> Block | None:
        """The schema has said it all, and a first block can take much decoding."""
        return _TableBlock(self, batch_of([pa.nulls(1, pa.float64())] * len(self.names)), (), {}, 1)

    def blocks(self) -> Iterator[Block]:
        if self.is_empty:
            return
        first_row, step = self.first_row, block_rows(len(self.names))
        for batch in self.batches():
            for start in range(0, batch.num_rows, step):
                stored, limit = batch.slice(start, step), limits.MAX_LINE_CHARACTERS
                block = _TableBlock(self, stored, self._fields, self._vectors or {}, first_row)
                if (row := first_row_past(stored.select(self._texts).columns, limit)) is not None:
                    raise InputError(
                        f"{block.place(row)} is past the limit of {limit:,} bytes; shorten its longest value"
                    )
                yield block
                first_row += block.rows


class _TableBlock(ArrowBlock):
    def __init__(
        self,
        part: TablePart,
        stored: Any,
        fields: Sequence[Any],
        sizes: dict[int, int],
        first_row: int,
    ) -> None:
        self._part = part
        self._first_row = first_row
        columns = []
        for at, column in enumerate(stored.columns if sizes else ()):
            if at not in sizes:
                columns.append(column)
                continue
            matrix = vectors.as_matrix(column, sizes[at], fields[at].name, self.place)
            if sizes[at] <= vectors.MOST_AS_COLUMNS:
                columns += vectors.as_columns(matrix, column)
            else:
                self.sparse = matrix
        super().__init__(batch_of(columns) if columns else stored, ".")

    def place(self, row: int) -> str:
        return f"{self._part.source}, row {self._part.stored_row(self._first_row + row)}"

    def numbers(self, positions: Sequence[int]) -> tuple[Floats, list[int]]:
        try:
            return super().numbers(positions)
        except ValuesError:
            return Block.numbers(self, positions)  # `cells` names the column

    def cells(self, position: int) -> Cells:
        return self._cells(position, self._batch.column(position))

    def dictionary(self, position: int) -> Dictionary | None:
        column = self._batch.column(position)
        if position in self._part.unreadable or not pa.types.is_dictionary(column.type):
            return None

        def texts(indices: NDArray[Any]) -> list[str]:
            cells = self._cells(position, with_indices(column, indices))
            return list(map(cells.texts.__getitem__, cells.codes.tolist()))

        return Dictionary(column.dictionary, indices_of(column), texts, position in self._part.ordered)

    def _cells(self, position: int, column: Any) -> Cells:
        source, name = self._part.source, self._part.names[position]
        if position in self._part.unreadable:
            raise not_plain(source, name, self._part.unreadable[position])
        try:
            return arrow_cells(column)
        except ValuesError as error:
            raise unusable(source, name, str(error)) from None
        except pa.ArrowNotImplementedError:
            raise not_plain(source, name, column.type) from None
