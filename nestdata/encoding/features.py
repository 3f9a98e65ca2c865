"""How cells become features. It is learnt from the training rows and stored with the model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats, Matrix, sparse_view
from nestcore.matrices import CodedMatrix, Codes
from nestcore.matrices.coded import code_type
from nestdata import limits

# Pickled estimators of earlier releases look for Column in this module.
from nestdata.encoding.column import Column, column_from_json, column_to_json, list_of
from nestdata.encoding.labels import Classes, Label
from nestdata.encoding.levels import UNSEEN, LevelIndex
from nestdata.formulas.design import Design
from nestdata.formulas.expressions import Columns
from nestdata.formulas.variables import Buckets, Levels
from nestdata.options import Quantity
from nestdata.spelling import plainest, starting_like_numbers
from nestdata.times import SECONDS, is_time

REVISION = 3
"""Of the rules by which text is read. A model keeps those that it was trained under."""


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
    has_references: bool = False
    """Whether every text column has a reference level, as it does after a fit without a penalty."""
    design: Design | None = None
    """A formula's. It makes the features from the columns instead."""

    @cached_property
    def width(self) -> int:
        return self.design.width if self.design else sum(column.width for column in self.columns)

    @property
    def is_sparse(self) -> bool:
        return self.width > max(32, 4 * len(self.columns))

    def feature_names(self) -> list[str]:
        if self.design:
            return self.design.feature_names()
        return [name for column in self.columns for name in column.feature_names()]

    def with_design(self, design: Design) -> "TableEncoding":
        return replace(self, design=design, has_references=design.has_references)

    @cached_property
    def terms(self) -> Design:
        return self.design or Design.of_columns([column.name for column in self.columns], self.text_levels)

    @cached_property
    def text_levels(self) -> dict[str, Levels]:
        """A formula takes the buckets of a hashed column for its levels."""
        return {
            column.name: Levels(column.levels, column.reference_code, column.order)
            if column.levels
            else Levels(Buckets(column.width))
            for column, _ in self.text_spans
        }

    @cached_property
    def spans(self) -> list[tuple[Column, range]]:
        """Each column with the positions of its features, as they are without a formula."""
        ends = accumulate(column.width for column in self.columns)
        return [
            (column, range(end - column.width, end)) for column, end in zip(self.columns, ends, strict=True)
        ]

    @cached_property
    def text_spans(self) -> list[tuple[Column, range]]:
        return [(column, span) for column, span in self.spans if column.is_text]

    @property
    def declared_order(self) -> list[int]:
        """All features, with each column's levels as its file declares them."""
        if self.design:
            return self.design.declared_order()
        order = list(range(self.width))
        for column, span in self.text_spans:
            order[span.start : span.stop] = [span[code] for code in column.declared_order]
        return order

    def stand_in(self, column: Column) -> int:
        """The code that an unseen level is predicted as. If that is UNSEEN, it adds nothing to the score."""
        has_reference = column.levels and (self.has_references or column.reference is not None)
        return column.reference_code if has_reference else UNSEEN

    def recodings(self, levels: Sequence[Sequence[str]]) -> list[NDArray[Any] | None]:
        """From the spellings that a piece's codes stand for, the final code of each. Buckets are final."""
        recodings: list[NDArray[Any] | None] = []
        for (column, _), index, spellings in zip(self.text_spans, self._indexes, levels, strict=True):
            codes = index.find(spellings)
            codes[codes == UNSEEN] = self.stand_in(column)
            kind = code_type(column.width) if codes.min(initial=0) >= 0 else codes.dtype
            recodings.append(None if column.bits else codes.astype(kind))
        return recodings

    def encode(self, numbers: Floats, codes: Any, recodings: Sequence[NDArray[Any] | None] = ()) -> Matrix:
        """`numbers` has NaN where missing. `codes` is rows × text columns, or a list of those columns.

        After any `recodings`, a code is a position among its column's levels, or UNSEEN.
        """
        if self.design:
            return self.design.expand(self.by_name(numbers, codes, recodings), len(numbers))
        if not self.text_spans:
            return self._filled(numbers)
        pairs = zip(_recoded(codes, recodings), self.text_spans, strict=True)
        texts = tuple(Codes.of(column, span) for column, (_, span) in pairs)
        return CodedMatrix(self._filled(numbers), self._numbers[0], texts, self.width)

    def by_name(self, numbers: Floats, codes: Any, recodings: Sequence[NDArray[Any] | None] = ()) -> Columns:
        """What `encode` takes, as a formula takes it."""
        texts = zip(self.text_levels, _recoded(codes, recodings), strict=False)
        return dict(zip(self.number_names, self._filled(numbers).T, strict=True)) | dict(texts)

    def offsets(self, numbers: Floats, given: Floats | None) -> Floats | None:
        """The rows' own, and those of the formula."""
        if not (self.design and self.design.offsets):
            return given
        return self.design.offset(self.by_name(numbers, ()), given)

    @cached_property
    def number_names(self) -> list[str]:
        return [column.name for column in self.columns if not column.is_text]

    def _filled(self, numbers: Floats) -> Floats:
        return np.where(gaps, self._numbers[1], numbers) if (gaps := np.isnan(numbers)).any() else numbers

    @cached_property
    def _numbers(self) -> tuple[NDArray[np.intp], Floats]:
        numeric = [(span.start, column.fill) for column, span in self.spans if not column.is_text]
        return np.array([start for start, _ in numeric], np.intp), np.array([fill for _, fill in numeric])

    @cached_property
    def _indexes(self) -> list[LevelIndex]:
        return [LevelIndex(column.levels or ()) for column, _ in self.text_spans]

    def __getstate__(self) -> dict[str, Any]:
        """An estimator's pickle does without what is cached."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _recoded(codes: Any, recodings: Sequence[NDArray[Any] | None]) -> list[NDArray[Any]]:
    columns = list(codes.T if isinstance(codes, np.ndarray) else codes)
    for index, recoding in enumerate(recodings):
        columns[index] = columns[index] if recoding is None else recoding.take(columns[index])
    return columns


@dataclass(frozen=True)
class IndexedEncoding:
    """The file numbers its features itself."""

    width: int
    index_base: int | None
    """The index of the first feature in a LIBSVM file; None if the model was trained on a matrix."""

    is_sparse = True
    has_references = False
    declared_order = ()
    design = None
    text_spans: ClassVar[Sequence[tuple[Column, range]]] = ()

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
    def has_offsets(self) -> bool:
        """Apart from an exposure."""
        return bool(self.offset_column or (self.inputs.design and self.inputs.design.offsets))

    @property
    def is_hashed(self) -> bool:
        return any(column.bits for column, _ in self.inputs.text_spans)

    def needs_format_3(self, coef: Floats) -> bool:
        """Whether a nestgrad that knows only format 2 would predict wrongly from it and `coef`."""
        if self.exposure_column or self.inputs.design:
            return True
        return isinstance(inputs := self.inputs, TableEncoding) and any(
            column.bits
            or column.unit == SECONDS
            or ((code := inputs.stand_in(column)) != UNSEEN and coef[:, span[code]].any())
            or any(
                level != plainest(level) or is_time(level)
                for level in starting_like_numbers(column.levels or ())
            )
            for column, span in inputs.spans
        )

    @property
    def level_groups(self) -> list[range]:
        """For each text column, the positions of its features."""
        design = self.inputs.design
        return design.code_spans if design else [span for _, span in self.inputs.text_spans]

    def with_references(self, has_references: bool) -> "Encoding":
        if not (isinstance(self.inputs, TableEncoding) and self.inputs.text_spans):
            return self
        return replace(self, inputs=replace(self.inputs, has_references=has_references))

    @property
    def features(self) -> list[str]:
        return self.inputs.feature_names()

    @property
    def n_features(self) -> int:
        return self.inputs.width

    @property
    def batch_rows(self) -> int:
        """So many rows keep both the features and the class scores of a batch small."""
        cells = len(self.inputs.columns) if isinstance(self.inputs, TableEncoding) else 1
        cells += self.inputs.design.cells_per_row if self.inputs.design else 0
        return max(1, limits.BLOCK_CELLS // max(1, cells, len(self.classes)))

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
        columns = list(map(column_to_json, self.inputs.columns))
        table = {"header": self.inputs.header, "named": self.inputs.named, "missing": self.inputs.missing}
        table |= {"null_words": self.inputs.null_words} if self.inputs.null_words else {}
        table |= {"has_references": True} if self.inputs.has_references else {}
        table |= {"design": self.inputs.design.to_json()} if self.inputs.design else {}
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
            columns = [column_from_json(entry) for entry in list_of(stored["columns"], "columns", (dict,))]
            header = list_of(stored["header"], "header")
            if not {column.name for column in columns} <= set(header):
                raise ValueError("'columns' do not match 'header'")
            missing = list_of(stored["missing"], "missing")
            null_words = list_of(stored.get("null_words", []), "null_words")
            revision = int(stored.get("revision", 1))
            inputs = TableEncoding(
                columns,
                header,
                bool(stored["named"]),
                missing,
                null_words,
                revision,
                bool(stored.get("has_references")),
            )
            if "design" in stored:
                design = Design.from_json(stored["design"], inputs.number_names, inputs.text_levels)
                inputs = replace(inputs, design=design)
        else:
            raise ValueError("the 'kind' of its encoding is not known")
        names = stored["weight"], stored.get("offset"), stored.get("exposure")
        weight, offset, exposure = (str(name) if name else None for name in names)
        return cls(inputs, labels, str(stored["label"]), weight, offset, exposure)


def _classes(stored: Any, classes: Any) -> Classes:
    values = list_of(classes, "classes", (str, int, float))
    spellings = list_of(stored["spellings"], "spellings")
    if not 2 <= len(values) == len(set(values)) == len(spellings):
        raise ValueError("'classes' must be two or more, all different, each with a spelling")
    return Classes(values, spellings)
