"""Data frames and streams. What encodes them needs pyarrow, which a fit to an array should not wait for."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestcore.notes import Level, Note, warning
from nestcore.wording import listed
from nestdata.encoding.column import Column
from nestdata.encoding.features import TableEncoding
from nestdata.encoding.matching import find_columns
from nestdata.encoding.remarks import Remarks
from nestdata.encoding.roles import NameIndex
from nestdata.formats.blocks import Part, numbered
from nestdata.formulas.expressions import columns_in
from nestdata.options import DataOptions, parse_reference

if TYPE_CHECKING:
    from nestdata.formats.frame_part import FramePart


def _has(X: Any, *names: str) -> bool:
    """Asks the class, since frames and relations have an attribute for each of their columns."""
    return any(hasattr(type(X), name) for name in names)


def is_pandas(X: Any) -> bool:
    return _has(X, "iloc") and X.ndim == 2


def is_opened(X: Any) -> bool:
    return isinstance(X, Part)


def opened(X: Any) -> Any:
    """Whatever offers an Arrow stream, as a part that can be read again. Anything else stays as it is."""
    if _has(X, "collect_batches"):  # a LazyFrame of polars
        X = X.collect_batches()
    elif _has(X, "scanner"):  # a Dataset of pyarrow
        X = X.scanner().to_reader()
    if not _has(X, "__arrow_c_stream__") or _has(X, "iloc", "dtype", "num_chunks"):
        return X
    from nestdata.formats.frame_part import from_stream

    return from_stream(X, is_in_memory=_has(X, "num_rows", "height"))


def _part(X: Any) -> "FramePart":
    from nestdata.formats.frame_part import from_pandas

    return from_pandas(X) if is_pandas(X) else X


def vector(X: Any, given: Any) -> Any:
    """What is `given` for each row, which may be the name of a column of X or a frame with one column."""
    if isinstance(given, str):
        if not (is_pandas(X) or is_opened(X)):
            raise InputError(f"{given!r} names a column, so X must be a data frame")
        (at,) = find_columns("X", list(map(str, X.columns)) if is_pandas(X) else X.schema.names, [given])
        given = X.iloc[:, at] if is_pandas(X) else X.column(at)
    if not is_opened(given := opened(given)):
        is_duration = getattr(getattr(given, "dtype", None), "kind", None) == "m"
        return np.asarray(given) / np.timedelta64(1, "s") if is_duration else given
    if len(given.schema) != 1:
        raise InputError(f"one value for each row was expected, not the columns {listed(given.schema.names)}")
    return given.column(0)


def _needs_encoding(X: Any) -> bool:
    """Whether scikit-learn cannot take it as an array of finite numbers, or may misread it as one."""
    if not is_pandas(X):
        return is_opened(X)
    if any(getattr(dtype, "kind", "O") not in "biufc" for dtype in X.dtypes):
        return True
    return any(column.hasnans for _, column in X.items())


def _warn(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.level == Level.WARNING:
            warnings.warn(note.text, UserWarning, stacklevel=5)


def level_options(hashed: Any, hash_bits: int, reference: Any) -> DataOptions:
    """From the estimators' parameters, where a single column needs no list."""
    if isinstance(reference, Mapping):
        references = [(str(column), str(level)) for column, level in reference.items()]
    else:
        references = list(map(parse_reference, _listed(reference)))
    return DataOptions(hash=tuple(_listed(hashed)), hash_bits=int(hash_bits), reference=tuple(references))


def _listed(given: Any) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(map(str, given))


def learn(X: Any, options: DataOptions, weights: Floats | None = None) -> tuple[TableEncoding, Matrix] | None:
    """None where X can be used as it is."""
    names_columns = bool(options.hash or options.reference or options.drop or options.formula)
    if names_columns and not (is_pandas(X) or is_opened(X)):
        raise InputError("formula, hash and reference name the columns of a data frame, so X must be one")
    if not (names_columns or _needs_encoding(X)):
        return None
    from nestdata.frames import encode_frame

    table, features, notes = encode_frame(_part(X), options, weights)
    _warn(notes)
    return table, features


def has_column(X: Any, name: str | None) -> bool:
    if not (name and (is_pandas(X) or is_opened(X))):
        return False
    return NameIndex("X", list(map(str, X.columns)) if is_pandas(X) else X.names).find(name) is not None


def formula_offsets(table: TableEncoding | None, X: Any, given: Floats | None) -> Floats | None:
    """Added to those that are given. X has been read with `table`, which has checked the rows."""
    if not (table and table.design and table.design.offsets):
        return given
    from nestdata.frames import read_numbers_of

    names = sorted({name for offset in table.design.offsets for name in columns_in(offset.argument)})
    if is_pandas(X):  # so that only these columns are converted
        X = X.iloc[:, find_columns("X", list(map(str, X.columns)), names)]
    return table.design.offset(read_numbers_of(_part(X), names), given)


def of_numbers(frame: Any, means: Floats) -> TableEncoding:
    """For a frame that had no gaps, since new rows may have some."""
    names = list(map(str, frame.columns))
    return TableEncoding(list(map(Column, names, means.tolist())), names, True, [])


def apply(table: TableEncoding | None, names: Any, width: int, X: Any) -> Iterator[Matrix] | None:
    """Some rows at a time, or None where X can be used as it is.

    `names` and `width` are those of the columns in training. There are no names if those were no strings.
    """
    is_numbers = not table or (not (table.text_spans or table.design) and table.width == width)
    is_plain = not table or (is_numbers and table.feature_names() == table.header)
    if not (is_pandas(X) or is_opened(X)):
        if not is_numbers:
            raise InputError("the model has encoded the columns of a data frame, so X must be one too")
        return None
    is_named = names is not None and (is_opened(X) or all(isinstance(name, str) for name in X.columns))
    if is_pandas(X) and (not table or (is_plain and is_named and not _needs_encoding(X))):
        return None
    part = _part(X)
    if not table:  # trained on an array, so nothing is known that could fill a gap
        header = numbered(width) if names is None else list(names)
        table = TableEncoding([Column(name, np.nan) for name in header], header, True, [])
    return _encoded(table, part, part.names if is_named else _matched(table, part))


def _matched(table: TableEncoding, part: "FramePart") -> list[str]:
    """Integers are names if all of training's are there. Otherwise the columns count by position."""
    if not {column.name for column in table.columns} <= {*part.names}:
        return table.header if len(part.names) == len(table.header) else part.names
    if part.names != table.header and sorted(part.names) == sorted(table.header):
        doubt = (
            "X has the columns of training in another order, and they are matched by name, not by position"
        )
        _warn([warning(doubt)])
    return part.names


def _encoded(table: TableEncoding, part: "FramePart", names: list[str]) -> Iterator[Matrix]:
    from nestdata.frames import apply_encoding

    remarks = Remarks()
    yield from apply_encoding(table, part, names, remarks)
    if remarks.filled and any(np.isnan(column.fill) for column in table.columns):
        raise InputError("X has missing values, which a model that was trained on an array cannot fill")
    _warn(remarks.notes(part.source))
