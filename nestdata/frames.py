"""Data frames and streams, encoded as the same table in a file would be."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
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
from nestdata.formats.frame_part import FramePart
from nestdata.options import DataOptions
from nestdata.stored_rows import RowFile, StoredRows

_NO_ROWS = "X has no rows; give a data frame with data, and mind that a stream can be read only once"


def _stacked(blocks: list[tuple[Floats, NDArray[np.int32]]]) -> list[Any]:
    return [np.concatenate([array.T for array in arrays], axis=1).T for arrays in zip(*blocks, strict=True)]


def encode_frame(part: FramePart, options: DataOptions) -> tuple[TableEncoding, Matrix, list[Note]]:
    """Learns the encoding. Every column is a feature, unless it is dropped, a stored index or empty."""
    find_columns(part.source, part.names, part.names)  # refuses two columns of one name
    left_out = {*part.row_names, *find_columns(part.source, part.names, options.drop)}
    features = [at for at in range(len(part.names)) if at not in left_out]
    roles = Roles(-1, None, features, frozenset(part.categorical), [], None, frozenset())
    roles = with_level_options(roles, part, options)
    kinds = guess_kinds(part, roles, options, part)
    while True:
        reader, sums = ColumnReader(part, kinds, options, part), np.zeros(len(kinds.numeric))
        blocks: Any = RowFile(len(kinds.numeric), len(kinds.text)) if part.is_on_disk else []
        for numbers, codes in map(reader.read, part.blocks()):
            blocks.append((numbers, codes))
            sums += np.nansum(numbers, axis=0) if reader.has_gaps else numbers.sum(axis=0)
        evidence = reader.evidence()
        verdict = decide_kinds(part, roles, options, kinds, [evidence], lambda _: nullcontext(part))
        if verdict.kinds == kinds:
            break
        kinds = verdict.kinds
    if not evidence.rows:
        raise InputError(_NO_ROWS)

    counts = evidence.rows - np.array(evidence.gaps, np.int64)
    columns = {
        at: Column(part.names[at], float(total / count))
        for at, total, count in zip(kinds.numeric, sums, counts, strict=True)
        if count
    }
    columns |= {at: verdict.text_column(at) for at in kinds.text}
    if not columns:
        raise InputError("X has no feature with a value; give a data frame with data")
    table = verdict.table_encoding([columns[at] for at in sorted(columns)])
    recodings = table.recodings(evidence.levels)

    def encode(numbers: Floats, codes: NDArray[np.int32]) -> Matrix:
        return table.encode(numbers if counts.all() else numbers[:, counts > 0], codes, recodings)

    matrix = StoredRows(blocks, encode, table.width) if part.is_on_disk else encode(*_stacked(blocks))
    return table, matrix, verdict.notes


def apply_encoding(
    table: TableEncoding, part: FramePart, names: Sequence[str], remarks: Remarks
) -> Iterator[Matrix]:
    """Some rows at a time. `names` are those that the part's columns had in training."""
    known, matrix = KnownColumns(table, ()), None
    positions = find_columns(part.source, names, [column.name for column in table.columns])
    for block in part.blocks():
        yield (matrix := table.encode(*known.read(part, block, positions, remarks)))
    if matrix is None:
        raise InputError(_NO_ROWS)
