"""Applies a stored encoding to other data: rows to predict, or a validation file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Matrix
from nestcore.errors import InputError
from nestcore.wording import counted, joined, listed, quoted
from nestdata.encoding.columns import NameIndex
from nestdata.encoding.features import UNSEEN, Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.labels import read_labels
from nestdata.encoding.spelling import level_of
from nestdata.encoding.values import (
    cell_place,
    check_range,
    check_sparse,
    read_numbers,
    read_weights,
    stray_word,
)
from nestdata.formats.blocks import Block, Part
from nestdata.formats.sources import open_source
from nestdata.options import DataOptions


@dataclass(frozen=True)
class _Positions:
    """Where a part has the columns of the training data."""

    features: list[int]
    label: int | None
    weight: int | None


class NewRows:
    def __init__(
        self, source: str, encoding: Encoding, options: DataOptions, scratch: Path | None = None
    ) -> None:
        self.count = 0
        """Rows read so far."""
        self._source = source
        self._encoding = encoding
        self._options = replace(options, label=encoding.label_column, weight=encoding.weight_column)
        self._scratch = scratch
        inputs = encoding.inputs
        self._columns = inputs.columns if isinstance(inputs, TableEncoding) else []
        self._missing = {*options.missing, *(inputs.missing if isinstance(inputs, TableEncoding) else ())}
        self._codes = [{level: code for code, level in enumerate(c.levels or ())} for c in self._columns]
        self._notes: dict[str, None] = {}
        self._filled = 0
        self._past_the_end = 0
        self._unseen: Counter[str] = Counter()
        self._unseen_example: dict[str, str] = {}

    def features(self) -> Iterator[Matrix]:
        for part, positions, block in self._blocks():
            for _, matrix in self._encode(part, positions, block):
                yield matrix

    def labelled(self) -> Iterator[Batch]:
        for part, positions, block in self._blocks():
            labels = self._labels(part, positions, block)
            weights = None if positions.weight is None else read_weights(part, block, positions.weight)
            for rows, matrix in self._encode(part, positions, block):
                yield Batch(matrix, labels[rows], None if weights is None else weights[rows])
        if not self.count:
            raise InputError(f"{self._source} has no rows; give a file with data")

    def notes(self) -> list[str]:
        """Where the rows read so far differ from the training data."""
        notes = list(self._notes)[:12]
        if self._filled:
            notes.append(
                f"{self._source}: filled {counted(self._filled, 'missing number')} with training means"
            )
        if self._unseen:
            shown = [
                f"{quoted(name)} ({count:,}, such as {quoted(self._unseen_example[name])})"
                for name, count in self._unseen.most_common(8)
            ]
            notes.append(
                f"{self._source}: levels unseen in training add nothing to the score: "
                + joined(shown, len(self._unseen))
            )
        if self._past_the_end:
            notes.append(
                f"{self._source}: ignored {counted(self._past_the_end, 'value')} past the last feature"
            )
        return notes

    def _blocks(self) -> Iterator[tuple[Part, _Positions, Block]]:
        inputs, is_empty = self._encoding.inputs, True
        expected = inputs.header if isinstance(inputs, TableEncoding) and inputs.named else None
        with open_source(self._source, self._options, self._scratch) as source:
            self._source = source.name
            for part in source.parts(expected):
                is_empty = False
                positions = self._match(part)
                for block in part.blocks():
                    yield part, positions, block
                    self.count += block.rows
                self._notes |= dict.fromkeys(f"{part.source}: {note}" for note in part.notes)
        if is_empty:
            raise InputError(f"{self._source} is empty; give a file with data")

    def _match(self, part: Part) -> _Positions:
        inputs, encoding = self._encoding.inputs, self._encoding
        if part.indexed != isinstance(inputs, IndexedEncoding):
            wanted = "a table with columns" if part.indexed else "LIBSVM (--format libsvm) or a sparse .npz"
            raise InputError(f"{part.source} is {part.kind}, but the model needs {wanted}, as in training")
        names = part.names
        if isinstance(inputs, TableEncoding) and not (inputs.named and part.named):
            names = self._names_by_position(part, inputs)
        index = NameIndex(part.source, names)
        found = [index.find(column.name) for column in self._columns]
        # Of `a` and `A`, one must not stand in for the other.
        uses = Counter(found)
        absent = [
            column.name
            for column, at in zip(self._columns, found, strict=True)
            if at is None or (uses[at] > 1 and names[at] != column.name)
        ]
        if absent:
            raise InputError(
                f"{part.source} lacks {listed(absent)}, which the model needs; "
                f"its columns are {listed(names, 20)}"
            )
        label = index.find(encoding.label_column)
        weight = index.find(encoding.weight_column) if encoding.weight_column else None
        return _Positions(
            [at for at in found if at is not None], part.label if label is None else label, weight
        )

    def _names_by_position(self, part: Part, table: TableEncoding) -> list[str]:
        """The training columns: all of them, all but the label, or the features with or without it."""
        label, features = self._encoding.label_column, {column.name for column in table.columns}
        own = len(part.names) if part.label is None else part.label
        choices = [
            [name for name in table.header if name != label],
            [name for name in table.header if name in features],
        ]
        if part.label is None:
            choices += [table.header, [name for name in table.header if name in features or name == label]]
        fitting = {tuple(names) for names in choices if len(names) == own}
        if len(fitting) != 1:
            raise InputError(
                f"{part.source} has {counted(own, 'column')}, matched by position for lack of names; give "
                f"the {len(table.header)} of the training data, or just its {len(features)} features"
            )
        if table.named or part.named:
            self._notes[f"{part.source}: columns matched by position, for lack of names on both sides"] = None
        return [*fitting.pop(), *([label] if part.label is not None else []), *part.names[own + 1 :]]

    def _labels(self, part: Part, positions: _Positions, block: Block) -> NDArray[np.int32]:
        if positions.label is None:
            raise InputError(
                f"{part.source} lacks the label, {quoted(self._encoding.label_column)}, which validation "
                "needs; add it, or for an array give --validation-labels-file"
            )
        classes = self._encoding.labels
        cells = read_labels(part, block, positions.label, ())
        known = [classes.position(text) for text in cells.texts]
        if unknown := [code for code, position in enumerate(known) if position is None]:
            row, text = cells.first_row(unknown)
            raise InputError(
                f"{cell_place(part, block, row, positions.label)}: the label {quoted(text)} is none of the "
                f"training classes, {listed(classes.spellings)}; correct the row or remove it"
            )
        return np.array(known, np.int32).take(cells.codes)

    def _encode(self, part: Part, positions: _Positions, block: Block) -> Iterator[tuple[slice, Matrix]]:
        inputs, step = self._encoding.inputs, self._encoding.batch_rows
        pieces = [slice(start, start + step) for start in range(0, block.rows, step)]
        if isinstance(inputs, IndexedEncoding):
            matrix = self._indexed(part, block, inputs)
            yield from ((rows, matrix[rows]) for rows in pieces)
            return
        numeric = [
            at for at, column in zip(positions.features, self._columns, strict=True) if not column.levels
        ]
        numbers, words = read_numbers(part, block, numeric, self._missing)
        for found in words.values():
            raise stray_word(part, block, found, "")
        check_range(part, block, numeric, numbers)
        self._filled += int(np.isnan(numbers).sum())
        levels = self._levels(part, positions, block)
        yield from ((rows, inputs.encode(numbers[rows], levels[rows])) for rows in pieces)

    def _indexed(self, part: Part, block: Block, inputs: IndexedEncoding) -> Matrix:
        bases = (part.index_base, self._options.index_base, inputs.index_base)
        if (base := next((base for base in bases if base is not None), None)) is None:
            raise InputError(
                f"{part.source}: the model was trained on a matrix, so say which index its first column has "
                "here, with --index-base 0 or --index-base 1"
            )
        check_sparse(
            block, base, "the features were taken to count from 1; give --index-base 0 if they count from 0"
        )
        matrix = inputs.encode(block.sparse, base)
        self._past_the_end += len(block.sparse.data) - len(matrix.data)
        return matrix

    def _levels(self, part: Part, positions: _Positions, block: Block) -> NDArray[np.int32]:
        levels = []
        for column, codes, at in zip(self._columns, self._codes, positions.features, strict=True):
            if not codes:
                continue
            cells = block.cells(at)
            known = [codes.get(level_of(text, part.decimal, self._missing), UNSEEN) for text in cells.texts]
            levels.append(np.array(known, np.int32)[cells.codes])
            if UNSEEN in known:
                self._unseen[column.name] += int((levels[-1] == UNSEEN).sum())
                self._unseen_example.setdefault(column.name, cells.texts[known.index(UNSEEN)])
        return np.column_stack(levels) if levels else np.empty((block.rows, 0), np.int32)
