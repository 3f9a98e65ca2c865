"""Data frames. What encodes them needs pyarrow, which a fit to an array should not wait for."""

import warnings
from collections.abc import Mapping
from typing import Any

from nestcore.batch import Floats, Matrix
from nestcore.errors import InputError
from nestdata.encoding.features import Column, TableEncoding
from nestdata.options import DataOptions, parse_reference


def is_frame(X: Any) -> bool:
    return hasattr(X, "iloc") and X.ndim == 2


def level_options(hashed: Any, hash_bits: int, reference: Any) -> DataOptions:
    """From the estimators' parameters, where a single column needs no list."""
    if isinstance(reference, Mapping):
        references = [(str(column), str(level)) for column, level in reference.items()]
    else:
        references = list(map(parse_reference, _listed(reference)))
    return DataOptions(hash=tuple(_listed(hashed)), hash_bits=int(hash_bits), reference=tuple(references))


def _listed(given: Any) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(map(str, given))


def learn(X: Any, options: DataOptions) -> tuple[TableEncoding, Matrix] | None:
    """None unless X is a frame with text, categories or missing values."""
    names_columns = bool(options.hash or options.reference)
    if not is_frame(X):
        if names_columns:
            raise InputError("hash and reference name the columns of a data frame, so X must be one")
        return None
    from nestdata.frames import encode_frame, needs_encoding

    return encode_frame(X, options) if names_columns or needs_encoding(X) else None


def of_numbers(frame: Any, means: Floats) -> TableEncoding:
    """For a frame that had no gaps, since new rows may have some."""
    names = list(map(str, frame.columns))
    return TableEncoding(list(map(Column, names, means.tolist())), names, True, [])


def apply(table: TableEncoding, X: Any) -> Matrix | None:
    """None where X can be used as it is."""
    is_plain = not table.text_spans and table.feature_names() == table.header
    if is_frame(X):
        from nestdata.frames import apply_encoding, needs_encoding

        if is_plain and not needs_encoding(X):
            return None
        features, notes = apply_encoding(table, X)
        for note in notes:
            warnings.warn(note.text, UserWarning, stacklevel=4)
        return features
    if not is_plain:
        raise InputError("the model has encoded the columns of a data frame, so X must be one too")
    return None
