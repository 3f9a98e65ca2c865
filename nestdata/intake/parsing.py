"""Parses one piece: checks every cell, and turns the rows into numbers without knowing the other pieces."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Matrix
from nestcore.matrices.coded import CodedMatrix
from nestdata import limits
from nestdata.encoding.classes import too_many_classes
from nestdata.encoding.exposure import exposed
from nestdata.encoding.groups import Keys, read_keys
from nestdata.encoding.labels import NOT_LABELS, read_labels, read_quantities
from nestdata.encoding.levels import Vocabulary
from nestdata.encoding.reader import ColumnEvidence, ColumnReader, Kinds
from nestdata.encoding.roles import Roles, assign_roles
from nestdata.encoding.values import check_sparse, read_offsets, read_weights
from nestdata.formats.blocks import Block, Header, Part
from nestdata.formulas.expressions import check_rows
from nestdata.options import DataOptions


@dataclass(frozen=True)
class Schema:
    """How the pieces of one source are parsed."""

    header: Header
    options: DataOptions
    kinds: Kinds
    folds: int
    name: str = field(default_factory=lambda: secrets.token_hex(8))
    """Tells a reader whether the pieces that it has cached were parsed this way."""

    @cached_property
    def roles(self) -> Roles:
        return assign_roles(self.header, self.options)

    @property
    def literal_labels(self) -> bool:
        return self.roles.label in self.roles.categorical


@dataclass(frozen=True)
class Findings:
    """What parsing a piece has shown, and what the codes in its rows stand for."""

    labels: list[str]
    """For quantities, the one class that all rows count as."""
    label_counts: list[int]
    evidence: ColumnEvidence
    notes: list[str]
    sparse_width: int
    has_index_zero: bool
    unexposed: int
    """Rows whose exposure is 0."""
    cluster_keys: Keys
    fold_keys: Keys

    @property
    def rows(self) -> int:
        return sum(self.label_counts)


def strata(batch: Batch) -> NDArray[np.int32]:
    """Each row's class, or its code. Quantities count as one class."""
    return batch.labels if batch.labels.dtype.kind == "i" else np.zeros(batch.rows, np.int32)


def numbers_and_codes(batch: Batch) -> tuple[Matrix, list[NDArray[Any]]]:
    """Of a table's parsed rows."""
    if isinstance(table := batch.features, CodedMatrix):
        return table.numbers, [text.codes for text in table.texts]
    return table, []


class _GroupCodes:
    """Numbers the keys of a column of groups. A key gets a new code in each block, which saves a search."""

    def __init__(self, flag: str) -> None:
        self._flag, self._keys = flag, [np.zeros(0, np.int64)]

    def read(self, part: Part, block: Block, position: int) -> NDArray[np.int32]:
        keys, codes = np.unique(read_keys(part, block, position, self._flag), return_inverse=True)
        codes += sum(map(len, self._keys))
        self._keys.append(keys)
        return codes.astype(np.int32)

    def keys(self) -> Keys:
        return np.concatenate(self._keys)


class Parser:
    """In its blocks, labels, levels and groups are the piece's own codes, and a missing number is NaN.

    Weights and folds that are yet to come have their room already.
    """

    def __init__(self, schema: Schema, part: Part) -> None:
        self._schema, self._part = schema, part
        self._columns = ColumnReader(schema.header, schema.kinds, schema.options, part)
        self.labels = Vocabulary()
        self._label_counts = np.zeros(limits.MAX_CLASSES, np.int64)
        self._sparse_width = 0
        self._has_index_zero = False
        self._unexposed = 0
        self._clusters, self._folds = _GroupCodes("--cluster-by"), _GroupCodes("--fold-by")

    def blocks(self) -> Iterator[Batch]:
        part, schema, roles, at = self._part, self._schema, self._schema.roles, self._columns.positions
        for block in part.blocks():
            labels = self._read_labels(block, at[roles.label])
            if roles.weight is None:
                weights = np.ones(block.rows) if schema.options.class_weight else None
            else:
                weights = read_weights(part, block, at[roles.weight])
            offsets = None if roles.offset is None else read_offsets(part, block, at[roles.offset])
            features = self._sparse(block) if part.indexed else self._table(block)
            folds = np.zeros(block.rows, np.int32) if schema.folds else None
            if schema.folds and roles.fold is not None:
                folds = self._folds.read(part, block, at[roles.fold])
            clusters = None if roles.cluster is None else self._clusters.read(part, block, at[roles.cluster])
            batch = Batch(features, labels, weights, offsets, folds, clusters)
            if roles.exposure is not None:
                batch, unexposed = exposed(batch, part, block, at[roles.exposure])
                self._unexposed += unexposed
            self._label_counts += np.bincount(strata(batch), minlength=limits.MAX_CLASSES)
            yield batch

    def findings(self) -> Findings:
        """After the last block."""
        labels = [""] if self._schema.options.quantity else list(self.labels.codes)
        return Findings(
            labels,
            self._label_counts[: len(labels)].tolist(),
            self._columns.evidence(),
            self._part.notes,
            self._sparse_width,
            self._has_index_zero,
            self._unexposed,
            self._clusters.keys(),
            self._folds.keys(),
        )

    def _read_labels(self, block: Block, position: int) -> NDArray[Any]:
        part, options = self._part, self._schema.options
        if options.quantity:
            return read_quantities(part, block, position, options.quantity, options.missing)
        unusable = set() if self._schema.literal_labels else NOT_LABELS | set(options.missing)
        cells = read_labels(part, block, position, unusable)
        labels = self.labels.add(cells.texts).take(cells.codes)
        if len(self.labels) > limits.MAX_CLASSES:
            row = int((labels >= limits.MAX_CLASSES).argmax())
            raise too_many_classes(block.place(row), part.names[position])
        return labels

    def _sparse(self, block: Block) -> Matrix:
        fixed = self._schema.header.index_base
        base = self._schema.options.index_base if fixed is None else fixed
        check_sparse(block, base, "--index-base 1 allows no index 0; give --index-base 0")
        self._sparse_width = max(self._sparse_width, int(block.sparse.shape[1]))
        self._has_index_zero |= not block.sparse.indices.all()
        return block.sparse

    def _table(self, block: Block) -> Matrix:
        numbers, codes = self._columns.read(block)
        if formula := self._schema.roles.formula:
            names = [self._schema.header.names[at] for at in self._schema.kinds.numeric]
            check_rows(
                formula.factors, formula.offsets, dict(zip(names, numbers.T, strict=True)), block.place
            )
        if not self._schema.kinds.text:
            return numbers
        return CodedMatrix.side_by_side(numbers, list(codes.T), self._columns.code_counts)
