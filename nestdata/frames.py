"""Data frames and streams, encoded as the same table in a file would be."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestcore.notes import Note
from nestdata.encoding.column import Column
from nestdata.encoding.features import TableEncoding
from nestdata.encoding.kinds import decide_kinds, guess_kinds
from nestdata.encoding.known import KnownColumns
from nestdata.encoding.matching import find_columns
from nestdata.encoding.reader import ColumnReader
from nestdata.encoding.remarks import Remarks
from nestdata.encoding.roles import Roles, with_formula, with_level_options
from nestdata.encoding.values import read_numbers
from nestdata.formats.frame_part import FramePart
from nestdata.formulas.expressions import check_rows
from nestdata.formulas.learning import Learner, Survey
from nestdata.options import DataOptions
from nestdata.stored_rows import RowFile, StoredRows

_NO_ROWS = "X has no rows; give a data frame with data, and mind that a stream can be read only once"


def _stacked(blocks: list[tuple[Floats, NDArray[np.int32]]]) -> list[Any]:
    return [np.concatenate([array.T for array in arrays], axis=1).T for arrays in zip(*blocks, strict=True)]


def _weighted(blocks: Any, weights: Floats | None) -> Iterator[tuple[Any, Floats | None]]:
    start = 0
    for rows in blocks:
        yield rows, None if weights is None else weights[start : start + len(rows[0])]
        start += len(rows[0])


def encode_frame(
    part: FramePart, options: DataOptions, weights: Floats | None = None
) -> tuple[TableEncoding, Matrix, list[Note]]:
    """Learns the encoding. Every column is a feature, unless it is dropped, a stored index or empty.

    `weights` tell a formula which rows count.
    """
    find_columns(part.source, part.names, part.names)  # refuses two columns of one name
    left_out = {*part.row_names, *find_columns(part.source, part.names, options.drop)}
    features = [at for at in range(len(part.names)) if at not in left_out]
    (label,) = find_columns(part.source, part.names, [options.label]) if options.label else [-1]
    roles = Roles(label, None, features, frozenset(part.categorical), [], None, frozenset())
    roles = with_level_options(with_formula(roles, part, options), part, options)
    kinds = guess_kinds(part, roles, options, part)
    while True:
        reader, sums = ColumnReader(part, kinds, options, part), np.zeros(len(kinds.numeric))
        blocks: Any = RowFile(len(kinds.numeric), len(kinds.text)) if part.is_on_disk else []
        for block in part.blocks():
            numbers, codes = reader.read(block)
            if formula := roles.formula:
                named = dict(zip((part.names[at] for at in kinds.numeric), numbers.T, strict=True))
                check_rows(formula.factors, formula.offsets, named, block.place)
            blocks.append((numbers, codes))
            sums += np.nansum(numbers, axis=0) if reader.has_gaps else numbers.sum(axis=0)
        evidence = reader.evidence()
        verdict = decide_kinds(part, roles, options, kinds, [evidence], lambda _: nullcontext(part))
        if verdict.kinds == kinds:
            break
        kinds = verdict.kinds
    if not evidence.rows:
        raise InputError(_NO_ROWS)
    if weights is not None and len(weights) != evidence.rows:
        raise InputError(f"there are {len(weights)} weights or exposures, and X has {evidence.rows} rows")

    counts = evidence.rows - np.array(evidence.gaps, np.int64)
    columns = {
        at: Column(part.names[at], float(total / count))
        for at, total, count in zip(kinds.numeric, sums, counts, strict=True)
        if count
    }
    columns |= {at: verdict.text_column(at) for at in kinds.text}
    if not (columns or roles.formula):
        raise InputError("X has no feature with a value; give a data frame with data")
    table = verdict.table_encoding([columns[at] for at in sorted(columns)])
    recodings = table.recodings(evidence.levels)
    if roles.formula:
        learner = Learner(roles.formula, table.number_names, table.text_levels, options.is_penalised)
        surveys = (
            learner.survey(table.by_name(numbers, codes, recodings), own)
            for (numbers, codes), own in _weighted(blocks, weights)
        )
        table = table.with_design(learner.design(Survey.merged(surveys)))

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


def read_numbers_of(part: FramePart, names: Sequence[str]) -> dict[str, Floats]:
    positions = find_columns(part.source, part.names, names)
    numbers = np.concatenate([read_numbers(part, block, positions, ())[0] for block in part.blocks()])
    return dict(zip(names, numbers.T, strict=True))
