"""Parts over Arrow record batches, whose schema says what each column is."""

import json
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from nestcore.wording import quoted
from nestdata import limits
from nestdata.encoding.columns import folded
from nestdata.encoding.spelling import tidy
from nestdata.formats import vectors
from nestdata.formats.arrow_block import ArrowBlock, is_text
from nestdata.formats.blocks import Block, Cells, Part, check_width, is_index_name, not_plain


def _pandas_marks(schema: Any) -> tuple[set[str], set[str]]:
    """The columns that pandas stored as its index, and as categories."""
    try:
        stored = json.loads((schema.metadata or {})[b"pandas"])
        index = {name for name in stored["index_columns"] if isinstance(name, str)}
        columns = stored["columns"]
        return index, {entry["field_name"] for entry in columns if entry["pandas_type"] == "categorical"}
    except (KeyError, TypeError, ValueError, RecursionError):
        return set(), set()


def _is_no_number(kind: Any) -> bool:
    tests = (is_text, pa.types.is_binary, pa.types.is_date, pa.types.is_time, pa.types.is_timestamp)
    return any(test(kind) for test in tests)


def block_rows(columns: int, bytes_per_row: int = 0) -> int:
    """Long text makes a row count for more cells than it has."""
    return min(2**16, max(1, limits.BLOCK_CELLS // max(1, columns, bytes_per_row // 16)))


class TablePart(Part):
    """A Spark vector becomes a column for each entry or, if it is long, the part's sparse matrix."""

    first_row = 1

    def __init__(
        self, source: str, kind: str, schema: Any, dropped: Sequence[str], dictionaries: Sequence[str] = ()
    ) -> None:
        """`dictionaries` are columns that were written as categories, though `schema` no longer says so."""
        check_width(source, len(schema))
        super().__init__(source, kind, [], named=True)
        self.schema, self._fields = schema, list(schema)
        self._vectors = self._vector_sizes({folded(name) for name in dropped})
        if self._vectors is None:
            return
        index, categories = _pandas_marks(schema)
        categories.update(dictionaries)
        row_names, categorical, text = [], [], []
        for at, field in enumerate(self._fields):
            name, position = tidy(field.name), len(self.names)
            if (size := self._vectors.get(at)) is None:
                self.names.append(name)
                row_names += [position] * (field.name in index or is_index_name(name))
                categorical += [position] * (field.name in categories or pa.types.is_dictionary(field.type))
                text += [position] * _is_no_number(field.type)
            elif size <= vectors.MOST_AS_COLUMNS:
                self.names += [f"{name}[{entry}]" for entry in range(size)]
            else:
                self.indexed, self.index_base = True, 0
                self.kind += f", with the vector {quoted(name)}"
        check_width(source, len(self.names))
        self.row_names, self.categorical, self.text = row_names, categorical, text

    @abstractmethod
    def batches(self) -> Iterator[list[Any]]:
        """The columns of some rows at a time."""

    def first_batches(self) -> Iterator[list[Any]]:
        """From the start of the file, even if this part is a later cut of it."""
        return self.batches()

    def stored_row(self, row: int) -> int:
        """The number of a row in the file, which may have others that do not count."""
        return row

    def _vector_sizes(self, dropped: set[str]) -> dict[int, int] | None:
        """Of the vectors that are read. None if there are no rows to measure them by, as in an empty file."""
        names = {at: field.name for at, field in enumerate(self._fields) if vectors.is_vector(field.type)}
        wanted = {at: name for at, name in names.items() if folded(name) not in dropped}
        if not wanted:
            return {}
        columns = next((columns for columns in self.first_batches() if len(columns[0])), None)
        if columns is None:
            return None
        sizes = {at: vectors.size_of(columns[at], self.source, name) for at, name in wanted.items()}
        # Only one can be the sparse matrix. The choice ignores --drop, which `predict` does not know.
        usual = [at for at, name in names.items() if name == "features" or len(names) == 1]
        return {at: size for at, size in sizes.items() if size <= vectors.MOST_AS_COLUMNS or at in usual[:1]}

    def sample(self) -> Block | None:
        """The schema has said it all, and a first block can take much decoding."""
        return _TableBlock(self, [pa.nulls(1, pa.float64())] * len(self.names), (), {}, 1)

    def blocks(self) -> Iterator[Block]:
        if self.is_empty:
            return
        first_row, step = self.first_row, block_rows(len(self.names))
        for batch in self.batches():
            total = len(batch[0])
            for start in range(0, total, step):
                columns = batch if total <= step else [column.slice(start, step) for column in batch]
                yield (block := _TableBlock(self, columns, self._fields, self._vectors or {}, first_row))
                first_row += block.rows


class _TableBlock(ArrowBlock):
    def __init__(
        self,
        part: TablePart,
        stored: Sequence[Any],
        fields: Sequence[Any],
        sizes: dict[int, int],
        first_row: int,
    ) -> None:
        self._part = part
        self._first_row = first_row
        columns = []
        for at, column in enumerate(stored):
            if at not in sizes:
                columns.append(column)
                continue
            matrix = vectors.as_matrix(column, sizes[at], fields[at].name, self.place)
            if sizes[at] <= vectors.MOST_AS_COLUMNS:
                columns += vectors.as_columns(matrix, column)
            else:
                self.sparse = matrix
        super().__init__(columns or stored, ".")

    def place(self, row: int) -> str:
        return f"{self._part.source}, row {self._part.stored_row(self._first_row + row)}"

    def cells(self, position: int) -> Cells:
        try:
            return super().cells(position)
        except (pa.ArrowException, UnicodeError):
            raise not_plain(
                self._part.source, self._part.names[position], self._columns[position].type
            ) from None
