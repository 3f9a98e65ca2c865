"""pandas data frames, encoded as the same table in a file would be."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestcore.notes import Note
from nestdata.encoding.columns import Roles, with_level_options
from nestdata.encoding.features import Column, TableEncoding
from nestdata.encoding.kinds import decide_kinds, guess_kinds
from nestdata.encoding.known import KnownColumns
from nestdata.encoding.matching import find_columns
from nestdata.encoding.reader import ColumnReader
from nestdata.encoding.remarks import Remarks
from nestdata.formats.tables import TablePart
from nestdata.options import DataOptions

_ADVICE = "leave it out, convert it to numbers, or make it a category to get a feature for each value"


def needs_encoding(frame: Any) -> bool:
    """Whether this is a data frame with text, categories or missing values."""
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        return False
    if any(getattr(dtype, "kind", "O") not in "biufc" for dtype in frame.dtypes):
        return True
    return any(column.hasnans for _, column in frame.items())


def _as_arrow(column: Any) -> Any:
    if column.dtype == "category":  # intervals and periods have no plain type, but they have names
        names, codes = column.cat.categories, column.cat.codes.to_numpy()
        values = _as_arrow(names.to_series())
        if isinstance(values.type, pa.BaseExtensionType):
            values = pa.array(list(map(str, names)))
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), values, ordered=True)
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # objects of several types
        array = pa.array(column.map(str).mask(column.isna()), pa.string(), from_pandas=True)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


class FramePart(TablePart):
    def __init__(self, frame: Any) -> None:
        self._columns = [_as_arrow(column) for _, column in frame.items()]
        fields = zip(map(str, frame.columns), (column.type for column in self._columns), strict=True)
        super().__init__("X", "data frame", pa.schema(fields), ())

    def batches(self) -> Iterator[list[Any]]:
        yield from [self._columns] if self._columns else []


def _stacked(blocks: list[tuple[Floats, NDArray[np.int32]]]) -> list[Any]:
    if not blocks:
        raise InputError("X has no rows; give a data frame with data")
    return [np.concatenate([array.T for array in arrays], axis=1).T for arrays in zip(*blocks, strict=True)]


def encode_frame(frame: Any, options: DataOptions | None = None) -> tuple[TableEncoding, Matrix]:
    """Learns the encoding. Every column is a feature, unless it is a stored index or has no value."""
    part, options = FramePart(frame), options or DataOptions()
    features = [at for at in range(len(part.names)) if at not in part.row_names]
    find_columns(part.source, part.names, part.names)  # refuses two columns of one name
    roles = Roles(-1, None, features, frozenset(part.categorical), [], None, frozenset())
    roles = with_level_options(roles, part, options)
    kinds = guess_kinds(part, roles, options, part)
    while True:
        reader = ColumnReader(part, kinds, options, part)
        blocks = [reader.read(block) for block in part.blocks()]
        evidence = reader.evidence()
        try:
            verdict = decide_kinds(part, roles, options, kinds, [evidence], lambda _: nullcontext(part))
        except InputError as error:
            raise InputError(f"{str(error).partition('; give --drop')[0]}; {_ADVICE}") from None
        if verdict.kinds == kinds:
            break
        kinds = verdict.kinds

    counts = evidence.rows - np.array(evidence.gaps, np.int64)
    sums = sum((np.nansum(numbers, axis=0) for numbers, _ in blocks), np.zeros(len(counts)))
    columns = {
        at: Column(part.names[at], float(total / count))
        for at, total, count in zip(kinds.numeric, sums, counts, strict=True)
        if count
    }
    numbers, codes = _stacked(blocks)
    columns |= {at: verdict.text_column(at) for at in kinds.text}
    if not columns:
        raise InputError("X has no feature with a value; give a data frame with data")
    table = verdict.table_encoding([columns[at] for at in sorted(columns)])
    numbers = numbers if counts.all() else numbers[:, counts > 0]
    return table, table.encode(numbers, codes, table.recodings(evidence.levels))


def apply_encoding(table: TableEncoding, frame: Any) -> tuple[Matrix, list[Note]]:
    """Columns are matched by name. The notes are on levels that training did not see."""
    part, known, remarks = FramePart(frame), KnownColumns(table, ()), Remarks()
    positions = find_columns(part.source, part.names, [column.name for column in table.columns])
    features = table.encode(
        *_stacked([known.read(part, block, positions, remarks) for block in part.blocks()])
    )
    return features, remarks.unseen_notes(part.source)
