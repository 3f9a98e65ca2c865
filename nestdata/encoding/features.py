"""How cells become features. It is learnt from the training rows and stored with the model."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats, Matrix, sparse_view
from nestdata import limits
from nestdata.encoding.labels import Classes, Label
from nestdata.encoding.times import SECONDS, is_time
from nestdata.options import Quantity

UNSEEN = -1
REVISION = 3
"""Of the rules by which text is read. A model keeps those that it was trained under."""


@dataclass(frozen=True)
class Column:
    name: str
    fill: float = 0.0
    """What a missing number becomes."""
    levels: list[str] | None = None
    """None for a column of numbers."""
    unit: str | None = None
    """The currency or per cent sign that its numbers had, or SECONDS for durations."""

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)


@dataclass(frozen=True)
class TableEncoding:
    """A number is one feature; a text column is one feature for each level, in the order of the columns."""

    columns: list[Column]
    header: list[str]
    """Every column of the training data, for matching a file by position."""
    named: bool
    missing: list[str]
    null_words: list[str] = field(default_factory=list)
    """Words that were a level in quotes, and no value outside them."""
    revision: int = REVISION

    @cached_property
    def width(self) -> int:
        return sum(column.width for column in self.columns)

    @property
    def is_sparse(self) -> bool:
        return self.width > max(32, 4 * len(self.columns))

    def feature_names(self) -> list[str]:
        names = []
        for column in self.columns:
            names += [f"{column.name}={level}" for level in column.levels or ()] or [column.name]
        return names

    @cached_property
    def _plan(self) -> tuple[NDArray[np.bool_], NDArray[np.int32], Floats]:
        is_number = np.array([column.levels is None for column in self.columns])
        starts = np.cumsum([0, *(column.width for column in self.columns[:-1])], dtype=np.int32)
        return is_number, starts, np.array([column.fill for column in self.columns])[is_number]

    def encode(self, numbers: Floats, levels: NDArray[np.int32]) -> Matrix:
        """`numbers` has NaN where missing; `levels` has positions among each column's levels, or UNSEEN."""
        is_number, starts, fills = self._plan
        rows = len(numbers)
        if (gaps := np.isnan(numbers)).any():
            numbers = np.where(gaps, fills, numbers)
        if is_number.all():
            return np.ascontiguousarray(numbers)
        values = np.empty((rows, len(self.columns)))
        values[:, is_number] = numbers
        values[:, ~is_number] = levels != UNSEEN
        indices = np.tile(starts, (rows, 1))
        indices[:, ~is_number] += np.maximum(levels, 0)
        if not self.is_sparse:
            dense = np.zeros((rows, self.width))
            np.put_along_axis(dense, indices, values, axis=1)
            return dense
        stored = values != 0
        offsets = np.concatenate([[0], stored.sum(axis=1).cumsum()]).astype(np.int32)
        return sparse_view(values[stored], indices[stored], offsets, self.width)


@dataclass(frozen=True)
class IndexedEncoding:
    """The file numbers its features itself."""

    width: int
    index_base: int | None
    """The index of the first feature in a LIBSVM file; None if the model was trained on a matrix."""

    is_sparse = True

    def feature_names(self) -> list[str]:
        first = self.index_base or 0
        return list(map(str, range(first, first + self.width)))

    def encode(self, matrix: Matrix, index_base: int) -> Matrix:
        """Features past the model's last are left out: training never saw them, so their weight is 0."""
        data, indices, offsets = matrix.data, matrix.indices - index_base, matrix.indptr
        if not (known := indices < self.width).all():
            data, indices = data[known], indices[known]
            offsets = np.concatenate([[0], known.cumsum()])[offsets]
        return sparse_view(data, indices.astype(np.int32, copy=False), offsets.astype(np.int32), self.width)


@dataclass(frozen=True)
class Encoding:
    inputs: TableEncoding | IndexedEncoding
    labels: Classes | Quantity
    label_column: str
    weight_column: str | None = None
    offset_column: str | None = None
    exposure_column: str | None = None

    @property
    def classes(self) -> list[Label]:
        """Empty where the label is a quantity."""
        return self.labels.values if isinstance(self.labels, Classes) else []

    @property
    def spellings(self) -> list[str]:
        return self.labels.spellings if isinstance(self.labels, Classes) else []

    @property
    def needs_format_2(self) -> bool:
        """Whether a nestgrad that knows only format 1 would predict wrongly from it."""
        has_null_words = isinstance(self.inputs, TableEncoding) and self.inputs.null_words
        return bool(has_null_words or self.offset_column or not self.classes)

    @property
    def needs_format_3(self) -> bool:
        columns = self.inputs.columns if isinstance(self.inputs, TableEncoding) else []
        has_times = any(c.unit == SECONDS or any(map(is_time, c.levels or ())) for c in columns)
        return bool(self.exposure_column) or has_times

    @property
    def level_groups(self) -> list[range]:
        """For each text column, the positions of its features."""
        columns = self.inputs.columns if isinstance(self.inputs, TableEncoding) else []
        ends = accumulate(column.width for column in columns)
        return [range(end - c.width, end) for c, end in zip(columns, ends, strict=True) if c.levels]

    @property
    def features(self) -> list[str]:
        return self.inputs.feature_names()

    @property
    def n_features(self) -> int:
        return self.inputs.width

    @property
    def batch_rows(self) -> int:
        """So many rows keep both the features and the class scores of a batch small."""
        dense_width = 1 if self.inputs.is_sparse else self.n_features
        return max(1, limits.BLOCK_CELLS // max(dense_width, len(self.classes)))

    def to_json(self) -> dict[str, Any]:
        """All but the classes and feature names, which model.json has at its top level."""
        shared: dict[str, Any] = {
            "label": self.label_column,
            "weight": self.weight_column,
            "spellings": self.spellings,
        }
        shared |= {"offset": self.offset_column} if self.offset_column else {}
        shared |= {"exposure": self.exposure_column} if self.exposure_column else {}
        shared |= {"quantity": self.labels.to_json()} if isinstance(self.labels, Quantity) else {}
        if isinstance(self.inputs, IndexedEncoding):
            return {
                "kind": "indexed",
                **shared,
                "width": self.n_features,
                "index_base": self.inputs.index_base,
            }
        columns = [
            {"name": column.name}
            | ({"fill": column.fill} if column.levels is None else {"levels": column.levels})
            | ({"unit": column.unit} if column.unit else {})
            for column in self.inputs.columns
        ]
        table = {"header": self.inputs.header, "named": self.inputs.named, "missing": self.inputs.missing}
        table |= {"null_words": self.inputs.null_words} if self.inputs.null_words else {}
        return {"kind": "table", "revision": self.inputs.revision, **shared, **table, "columns": columns}

    @classmethod
    def from_json(cls, stored: Any, classes: Any) -> "Encoding":
        """Raises KeyError, TypeError or ValueError for anything that `to_json` cannot have written."""
        quantity = stored.get("quantity", {"family": "model's"})
        labels = Quantity(**quantity) if classes == [] else _classes(stored, classes)
        inputs: TableEncoding | IndexedEncoding
        if stored["kind"] == "indexed":
            if type(stored["width"]) is not int or stored["index_base"] not in (None, 0, 1):
                raise ValueError("'width' or 'index_base' is not valid")
            inputs = IndexedEncoding(stored["width"], stored["index_base"])
        elif stored["kind"] == "table":
            columns = [_column(entry) for entry in _list_of(stored["columns"], "columns", (dict,))]
            header = _list_of(stored["header"], "header")
            if not columns or not {column.name for column in columns} <= set(header):
                raise ValueError("'columns' do not match 'header'")
            missing = _list_of(stored["missing"], "missing")
            null_words = _list_of(stored.get("null_words", []), "null_words")
            revision = int(stored.get("revision", 1))
            inputs = TableEncoding(columns, header, bool(stored["named"]), missing, null_words, revision)
        else:
            raise ValueError("the 'kind' of its encoding is not known")
        names = stored["weight"], stored.get("offset"), stored.get("exposure")
        weight, offset, exposure = (str(name) if name else None for name in names)
        return cls(inputs, labels, str(stored["label"]), weight, offset, exposure)


def _classes(stored: Any, classes: Any) -> Classes:
    values = _list_of(classes, "classes", (str, int, float))
    spellings = _list_of(stored["spellings"], "spellings")
    if not 2 <= len(values) == len(set(values)) == len(spellings):
        raise ValueError("'classes' must be two or more, all different, each with a spelling")
    return Classes(values, spellings)


def _list_of(value: Any, key: str, kinds: tuple[type, ...] = (str,)) -> list[Any]:
    if not isinstance(value, list) or not all(isinstance(entry, kinds) for entry in value):
        raise ValueError(f"{key!r} is not a list of the right kind")
    return value


def _column(entry: dict[str, Any]) -> Column:
    if "levels" in entry:
        column = Column(entry["name"], levels=_list_of(entry["levels"], "levels"))
    else:
        column = Column(entry["name"], float(entry["fill"]), unit=entry.get("unit") and str(entry["unit"]))
    if not column.width or not math.isfinite(column.fill):
        raise ValueError("a column has no levels or no finite fill value")
    return column
