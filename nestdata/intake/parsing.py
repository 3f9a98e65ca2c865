"""Parses one piece: checks every cell, and turns the rows into numbers without knowing the other pieces."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Matrix
from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata import limits
from nestdata.encoding.columns import assign_roles
from nestdata.encoding.labels import NOT_LABELS, read_labels, read_quantities
from nestdata.encoding.levels import Vocabulary
from nestdata.encoding.reader import ColumnReader, Kinds
from nestdata.encoding.values import check_sparse, read_offsets, read_weights
from nestdata.formats.blocks import Block, Header, Part
from nestdata.options import DataOptions


class Reading:
    """How the pieces of one source are read."""

    def __init__(self, header: Header, options: DataOptions, kinds: Kinds, folds: int) -> None:
        self.header, self.options, self.kinds, self.folds = header, options, kinds, folds
        self.roles = assign_roles(header, options)

    @property
    def literal_labels(self) -> bool:
        return self.roles.label in self.roles.categorical

    @property
    def most_classes(self) -> int:
        return 0 if self.options.quantity else limits.MAX_CLASSES

    def to_json(self) -> dict[str, Any]:
        header, options, kinds = self.header.to_json(), self.options.to_json(), self.kinds.to_json()
        return {"header": header, "options": options, "kinds": kinds, "folds": self.folds}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Reading":
        header, options = Header.from_json(stored["header"]), DataOptions.from_json(stored["options"])
        return cls(header, options, Kinds.from_json(stored["kinds"]), stored["folds"])


@dataclass(frozen=True)
class Legend:
    """What the codes in a parsed piece stand for."""

    labels: list[str]
    """For quantities, the one class that all rows count as."""
    levels: list[list[str]]
    has_gaps: bool


def strata(batch: Batch) -> NDArray[np.int32]:
    """Each row's class, or its code. Quantities count as one class."""
    return batch.labels if batch.labels.dtype.kind == "i" else np.zeros(batch.rows, np.int32)


def too_many_classes(place: str, name: str) -> InputError:
    return InputError(
        f"{place}: {quoted(name)} passes the limit of {limits.MAX_CLASSES:,} classes; "
        "--label must name classes, not a quantity or an ID"
    )


class Parser:
    """In its blocks, labels are codes. A table's features are its numbers, with NaN where one is missing,
    and then a code for each text column. Weights and folds that are yet to come have their room already.
    """

    def __init__(self, reading: Reading, part: Part) -> None:
        self._reading, self._part = reading, part
        self._columns = ColumnReader(reading.header, reading.kinds, reading.options, part)
        self._labels = Vocabulary()
        self._label_counts = np.zeros(limits.MAX_CLASSES, np.int64)
        self._sparse_width = 0
        self._has_index_zero = False

    def blocks(self) -> Iterator[Batch]:
        part, reading, positions = self._part, self._reading, self._columns.positions
        weight, offset = reading.roles.weight, reading.roles.offset
        for block in part.blocks():
            labels = self._read_labels(block, positions[reading.roles.label])
            if weight is None:
                weights = np.ones(block.rows) if reading.options.class_weight else None
            else:
                weights = read_weights(part, block, positions[weight])
            offsets = None if offset is None else read_offsets(part, block, positions[offset])
            features = self._sparse(block) if part.indexed else self._table(block)
            folds = np.zeros(block.rows, np.int32) if reading.folds else None
            batch = Batch(features, labels, weights, offsets, folds)
            self._label_counts += np.bincount(strata(batch), minlength=limits.MAX_CLASSES)
            yield batch

    def findings(self) -> tuple[Legend, dict[str, Any]]:
        """After the last block: the legend, and what the main node needs in order to judge all pieces."""
        evidence = self._columns.evidence()
        labels = [""] if self._reading.options.quantity else list(self._labels.codes)
        return Legend(labels, evidence.levels, self._columns.has_gaps), {
            "rows": int(self._label_counts.sum()),
            "labels": labels,
            "label_counts": self._label_counts[: len(labels)].tolist(),
            "evidence": evidence.to_json(),
            "notes": self._part.notes,
            "sparse_width": self._sparse_width,
            "has_index_zero": self._has_index_zero,
        }

    def _read_labels(self, block: Block, position: int) -> NDArray[Any]:
        part, options = self._part, self._reading.options
        if options.quantity:
            return read_quantities(part, block, position, options.quantity, options.missing)
        unusable = set() if self._reading.literal_labels else NOT_LABELS | set(options.missing)
        cells = read_labels(part, block, position, unusable)
        labels = self._labels.add(cells.texts).take(cells.codes)
        if len(self._labels) > limits.MAX_CLASSES:
            row = int((labels >= limits.MAX_CLASSES).argmax())
            raise too_many_classes(block.place(row), part.names[position])
        return labels

    def _sparse(self, block: Block) -> Matrix:
        fixed = self._reading.header.index_base
        base = self._reading.options.index_base if fixed is None else fixed
        check_sparse(block, base, "--index-base 1 allows no index 0; give --index-base 0")
        self._sparse_width = max(self._sparse_width, int(block.sparse.shape[1]))
        self._has_index_zero |= not block.sparse.indices.all()
        return block.sparse

    def _table(self, block: Block) -> Matrix:
        numeric, text = len(self._reading.kinds.numeric), len(self._reading.kinds.text)
        table = np.empty((block.rows, numeric + text), order="F")
        table[:, numeric:] = self._columns.read(block, table[:, :numeric])[1]
        return table
