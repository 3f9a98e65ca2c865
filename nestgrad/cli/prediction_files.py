"""Writes predictions as CSV or Parquet. A file appears only once it is whole."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, BinaryIO

from nestcore.errors import InputError
from nestcore.wording import quoted

if TYPE_CHECKING:
    from nestcore.batch import Floats
    from nestdata.encoding.features import Encoding

_PLAIN_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# A spreadsheet may split at a semicolon or a tab, and would then see the start of a cell there.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-+=@＝＋－＠])""")
_ROW_GROUP_BYTES = 2**25


@dataclass(frozen=True)
class Predictions:
    """Of consecutive rows."""

    ids: list[list[str]]
    values: "Floats"
    """Rows × classes for probabilities, or one column of means."""


Writer = Callable[[BinaryIO, Sequence[str], "Encoding", Iterable[Predictions]], None]


def csv_cell(text: str) -> str:
    """A cell that no spreadsheet runs as a formula. A plain number stays one."""
    if not _PLAIN_NUMBER.fullmatch(text):
        text = _FORMULA_START.sub(r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def write_csv(
    file: BinaryIO, names: Sequence[str], encoding: "Encoding", batches: Iterable[Predictions]
) -> None:
    """In UTF-8 whatever the locale, which may be unable to spell the labels."""
    # Held back until rows have been read, so that a refused file leaves no output.
    header, classes = ",".join(map(csv_cell, names)) + "\n", list(map(csv_cell, encoding.spellings))
    for batch in batches:
        columns: list[Iterable[str]] = [map(csv_cell, column) for column in batch.ids]
        if classes:
            columns.append(map(classes.__getitem__, batch.values.argmax(axis=1).tolist()))
        columns.append(",".join(map(repr, row.tolist())) for row in batch.values)
        lines = (",".join(cells) + "\n" for cells in zip(*columns, strict=True))
        file.write("".join(chain([header], lines)).encode(errors="replace"))
        header = ""
    file.write(header.encode(errors="replace"))


def write_parquet(
    file: BinaryIO, names: Sequence[str], encoding: "Encoding", batches: Iterable[Predictions]
) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"--id would make two columns called {quoted(repeated)}; leave one out")
    try:
        classes = pa.array(encoding.classes)
    except (pa.ArrowException, OverflowError):  # whole numbers beyond 64 bits
        classes = pa.array(encoding.spellings)
    results = [classes.type, *[pa.float64()] * len(classes)] if len(classes) else [pa.float64()]
    schema = pa.schema(zip(names, [pa.string()] * (len(names) - len(results)) + results, strict=True))
    waiting: list[Any] = []
    with pq.ParquetWriter(file, schema) as writer:
        for batch in batches:
            best = [classes.take(batch.values.argmax(axis=1))] if len(classes) else []
            ids = [[text or None for text in column] for column in batch.ids]
            waiting.append(pa.record_batch([*ids, *best, *batch.values.T], schema))
            if sum(each.nbytes for each in waiting) > _ROW_GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(waiting))
                waiting.clear()
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting))


def writer_for(out: str) -> Writer:
    writers = {".csv": write_csv, ".parquet": write_parquet, ".pq": write_parquet}
    if (suffix := os.path.splitext(out)[1].lower()) not in writers:
        raise InputError("--out must name a file that ends in .csv or .parquet")
    return writers[suffix]
