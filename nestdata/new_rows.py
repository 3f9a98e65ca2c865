"""Applies a stored encoding to other data: rows to predict, or a validation file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats, Matrix
from nestcore.errors import InputError
from nestcore.notes import Note
from nestcore.wording import listed, quoted
from nestdata.encoding.exposure import exposed, offsets_to_predict, read_exposures
from nestdata.encoding.features import Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.known import KnownColumns
from nestdata.encoding.labels import Classes, read_labels, read_quantities
from nestdata.encoding.levels import appearance
from nestdata.encoding.matching import Positions, find_columns, match
from nestdata.encoding.remarks import Remarks
from nestdata.encoding.roles import NameIndex, locate
from nestdata.encoding.values import cell_place, check_sparse, read_offsets, read_weights
from nestdata.formats.blocks import Block, Part
from nestdata.formats.sources import open_source
from nestdata.options import DataOptions
from nestdata.spelling import NULL_WORDS


@dataclass(frozen=True)
class Inputs:
    features: Matrix
    offsets: Floats | None
    ids: list[list[str]]
    """The cells of each column that is carried along."""


def _as_in_training(encoding: Encoding, options: DataOptions) -> DataOptions:
    """A guess about new rows must not turn what was a value in training into something else."""
    inputs = encoding.inputs
    options = replace(
        options,
        label=encoding.label_column,
        weight=encoding.weight_column,
        offset=encoding.offset_column,
        exposure=encoding.exposure_column,
    )
    if isinstance(inputs, IndexedEncoding):
        return options if options.index_base is not None else replace(options, index_base=inputs.index_base)
    texts = {*encoding.spellings, *inputs.header}
    texts.update(level for column in inputs.columns for level in column.levels or ())
    values = [w for w in NULL_WORDS if inputs.revision < 2 or (w in texts and w not in inputs.null_words)]
    quotes_are_text = any(len(text) > 1 and text[0] == text[-1] == "'" for text in texts)
    quotes_are_text |= inputs.revision < 2 and any("\\" in text for text in texts)
    quote = options.quote or ("double" if quotes_are_text else None)
    unused = tuple(sorted({*inputs.header} - {column.name for column in inputs.columns}))
    return replace(options, not_missing=(*options.not_missing, *values), quote=quote, drop=unused)


class RowEncoder:
    """For parts that were opened with its `options` and `expected`."""

    def __init__(self, encoding: Encoding, options: DataOptions) -> None:
        inputs = encoding.inputs
        self.options = _as_in_training(encoding, options)
        self.expected = inputs.header if isinstance(inputs, TableEncoding) and inputs.named else None
        self.remarks = Remarks()
        self._encoding = encoding
        self._columns = KnownColumns(inputs, options.missing) if isinstance(inputs, TableEncoding) else None

    def inputs(self, part: Part, ids: Sequence[str] = ()) -> Iterator[Inputs]:
        carried = None
        for positions, block in self._blocks(part):
            if carried is None:
                carried = [_carried(part, positions, name) for name in ids]
            offsets = None if positions.offset is None else read_offsets(part, block, positions.offset)
            if (at := self._exposure(part, positions)) is not None:
                offsets = offsets_to_predict(offsets, read_exposures(part, block, at))
            columns = [block.cells(at) for at in carried]
            for rows, matrix, added in self._features(part, positions, block, offsets):
                texts = [[cells.texts[code] for code in cells.codes[rows].tolist()] for cells in columns]
                yield Inputs(matrix, added, texts)

    def labelled(self, part: Part) -> Iterator[Batch]:
        for positions, block in self._blocks(part):
            labels = self._labels(part, positions.label, block)
            weights = None if positions.weight is None else read_weights(part, block, positions.weight)
            offsets = None if positions.offset is None else read_offsets(part, block, positions.offset)
            whole = Batch(None, labels, weights, offsets)
            if (at := self._exposure(part, positions)) is not None:
                whole = exposed(whole, part, block, at)[0]
            for rows, matrix, added in self._features(part, positions, block, whole.offsets):
                yield Batch(matrix, labels[rows], _among(whole.weights, rows), added)

    def _exposure(self, part: Part, positions: Positions) -> int | None:
        name = self._encoding.exposure_column
        return find_columns(part.source, positions.names, [name])[0] if name else None

    def _blocks(self, part: Part) -> Iterator[tuple[Positions, Block]]:
        if part.is_empty:
            return
        positions = match(self._encoding, part)
        if self._columns and part.named != (self.expected is not None):
            self.remarks.say(part.source, "columns matched by position, for lack of names on both sides")
        for block in part.blocks():
            yield positions, block
            self.remarks.rows += block.rows
        for note in part.notes:
            self.remarks.say(part.source, note)

    def _labels(self, part: Part, position: int | None, block: Block) -> NDArray[Any]:
        if position is None:
            raise InputError(
                f"{part.source} lacks the label, {quoted(self._encoding.label_column)}, which validation "
                "needs; add it, or for an array give --validation-labels-file"
            )
        if not isinstance(classes := self._encoding.labels, Classes):
            return read_quantities(part, block, position, classes, self.options.missing)
        cells = read_labels(part, block, position, ())
        known = [classes.position(text) for text in cells.texts]
        for code, text in enumerate(cells.texts):
            if known[code] is None:
                alike = [
                    at for at, name in enumerate(classes.spellings) if appearance(name) == appearance(text)
                ]
                if len(alike) != 1:
                    raise InputError(
                        f"{cell_place(part, block, cells.first_row([code])[0], position)}: the label "
                        f"{quoted(text)} is none of the training classes, {listed(classes.spellings)}; "
                        "correct the row or remove it"
                    )
                known[code] = alike[0]
                note = f"took the label {quoted(text)} for the class {quoted(classes.spellings[alike[0]])}"
                self.remarks.say(part.source, note)
        return np.array(known, np.int32).take(cells.codes)

    def _features(
        self, part: Part, positions: Positions, block: Block, offsets: Floats | None
    ) -> Iterator[tuple[slice, Matrix, Floats | None]]:
        inputs, step = self._encoding.inputs, self._encoding.batch_rows
        runs = [slice(start, start + step) for start in range(0, block.rows, step)]
        if isinstance(inputs, IndexedEncoding):
            matrix = self._indexed(part, block, inputs)
            yield from ((rows, matrix[rows], _among(offsets, rows)) for rows in runs)
        elif self._columns:
            numbers, levels = self._columns.read(part, block, positions.features, self.remarks)
            offsets = inputs.offsets(numbers, offsets)
            for rows in runs:
                yield rows, inputs.encode(numbers[rows], levels[rows]), _among(offsets, rows)

    def _indexed(self, part: Part, block: Block, inputs: IndexedEncoding) -> Matrix:
        if (base := self.options.index_base if part.index_base is None else part.index_base) is None:
            raise InputError(
                f"{part.source}: the model was trained on a matrix, so say which index its first column has "
                "here, with --index-base 0 or --index-base 1"
            )
        check_sparse(
            block, base, "the features were taken to count from 1; give --index-base 0 if they count from 0"
        )
        matrix = inputs.encode(block.sparse, base)
        self.remarks.past_the_end += len(block.sparse.data) - len(matrix.data)
        return matrix


def _among(values: Floats | None, rows: slice) -> Floats | None:
    return None if values is None else values[rows]


def _carried(part: Part, positions: Positions, name: str) -> int:
    """By the part's own name for it, by training's, or by position."""
    own = NameIndex(part.source, part.names)
    found = NameIndex(part.source, positions.names).find(name) if own.find(name) is None else None
    return locate(part, own, "--id", name) if found is None else found


class NewRows:
    """All rows of a source, in order."""

    def __init__(
        self, source: str, encoding: Encoding, options: DataOptions, scratch: Path | None = None
    ) -> None:
        self._source = source
        self._encoder = RowEncoder(encoding, options)
        self._scratch = scratch
        self._on_files: Sequence[Note] = ()

    @property
    def count(self) -> int:
        """Rows read so far."""
        return self._encoder.remarks.rows

    def inputs(self, ids: Sequence[str] = ()) -> Iterator[Inputs]:
        """Every row gives one, even without any value."""
        for part in self._parts(replace(self._encoder.options, predicting=True)):
            yield from self._encoder.inputs(part, ids)

    def labelled(self) -> Iterator[Batch]:
        for part in self._parts(self._encoder.options):
            yield from self._encoder.labelled(part)
        if not self.count:
            raise InputError(f"{self._source} has no rows; give a file with data")

    def notes(self) -> list[Note]:
        """Where the rows read so far differ from the training data."""
        return [*self._on_files, *self._encoder.remarks.notes(self._source)]

    def _parts(self, options: DataOptions) -> Iterator[Part]:
        is_empty = True
        with open_source(self._source, options, self._scratch) as source:
            self._source, self._on_files = source.name, source.notes
            for part in source.parts(self._encoder.expected):
                is_empty = False
                yield part
        if is_empty:
            raise InputError(f"{self._source} is empty; give a file with data")
