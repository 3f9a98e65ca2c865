"""Data frames. What encodes them needs pyarrow, which a fit to an array should not wait for."""

from typing import Any

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestdata.encoding.features import Column, TableEncoding


def is_frame(X: Any) -> bool:
    return hasattr(X, "iloc") and X.ndim == 2


def learn(X: Any) -> tuple[TableEncoding, Matrix] | None:
    """None unless X is a frame with text, categories or missing values."""
    if not is_frame(X):
        return None
    from nestdata.frames import encode_frame, needs_encoding

    return encode_frame(X) if needs_encoding(X) else None


def of_numbers(frame: Any, means: Floats) -> TableEncoding:
    """For a frame that had no gaps, since new rows may have some."""
    names = list(map(str, frame.columns))
    return TableEncoding(list(map(Column, names, means.tolist())), names, True, [])


def apply(table: TableEncoding, X: Any) -> Matrix | None:
    """None where X can be used as it is."""
    is_plain = table.feature_names() == table.header
    if is_frame(X):
        from nestdata.frames import apply_encoding, needs_encoding

        return None if is_plain and not needs_encoding(X) else apply_encoding(table, X)
    if not is_plain:
        raise InputError("the model has encoded the columns of a data frame, so X must be one too")
    return None
