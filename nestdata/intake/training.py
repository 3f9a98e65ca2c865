"""Training data: scanned once, then replayed as encoded batches."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_PARAMETERS
from nestcore.wording import counted, listed, quoted
from nestdata import limits
from nestdata.encoding.features import Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.labels import Classes
from nestdata.encoding.levels import nearly_all_differ
from nestdata.encoding.spelling import is_plain_number
from nestdata.formats.sources import open_source
from nestdata.intake.description import describe
from nestdata.intake.holdout import Holdout
from nestdata.intake.row_file import RowFile, Rows
from nestdata.intake.scan import Scan, scan
from nestdata.intake.tally import Tally
from nestdata.new_rows import NewRows
from nestdata.options import DataOptions


def open_training_data(source: str, options: DataOptions, scratch: Path) -> "TrainingData":
    """Read and check all the data. `scratch` must outlive the result; the caller deletes it."""
    with open_source(source, options, scratch) as opened:
        return TrainingData(opened.name, scan(opened, scratch), options, scratch)


class TrainingData:
    def __init__(self, source: str, scanned: Scan, options: DataOptions, scratch: Path) -> None:
        self._file = scanned.file
        self._options = options
        classes = _classes(source, scanned)
        self._class_of_code = np.array([classes.position(text) for text in scanned.labels.codes], np.int32)
        self._class_rows = np.zeros(len(classes.values), np.int64)
        np.add.at(self._class_rows, self._class_of_code, scanned.label_counts[: len(scanned.labels)])

        tally = Tally(scanned, classes, self._parsed(held_out=False))
        self._has_values = tally.has_values
        self._recodings: list[NDArray[np.int32]] = []
        inputs: TableEncoding | IndexedEncoding
        if scanned.first.indexed:
            inputs = _indexed_encoding(scanned, options)
        else:
            inputs, self._recodings = tally.table_encoding(options)
        names, roles = scanned.first.names, scanned.roles
        weight_column = None if roles.weight is None else names[roles.weight]
        self.encoding = Encoding(inputs, classes, names[roles.label], weight_column)
        self.rows = tally.rows
        self.n_features = inputs.width
        self.n_classes = len(classes.values)
        _check_size(source, self.n_features, self.n_classes)
        self._class_weights = tally.class_weights(options)
        self._lines = describe(source, scanned, tally, self.encoding, self._class_weights)

        self._validation_file = (
            self._read_validation(options.validation, scratch) if options.validation else None
        )
        if options.validation_fraction:
            if scanned.rows == self.rows:
                raise InputError(
                    f"--validation-fraction {options.validation_fraction:g} holds out none of the "
                    f"{counted(self.rows, 'row')} of {source}; raise it"
                )
            self._lines.append(f"validation: {counted(scanned.rows - self.rows, 'further row')}, held out")

    def describe(self) -> list[str]:
        return list(self._lines)

    def batches(self) -> Iterator[Batch]:
        """The training rows in the order of the files. Every call yields the same."""
        return self._encoded(self._parsed(held_out=False), self._class_weights)

    def validation_batches(self) -> Iterator[Batch] | None:
        """These carry sample weights but no class weights, which belong to the objective only."""
        if self._validation_file is not None:
            return (rows.batch for rows in self._validation_file)
        if self._options.validation_fraction:
            return self._encoded(self._parsed(held_out=True), None)
        return None

    def _read_validation(self, source: str, scratch: Path) -> RowFile:
        """Read now, so that a mistake in this file does not wait for the end of training."""
        options = replace(self._options, labels_file=self._options.validation_labels_file)
        if options.index_base is None and isinstance(self.encoding.inputs, IndexedEncoding):
            options = replace(options, index_base=self.encoding.inputs.index_base)
        rows, file = NewRows(source, self.encoding, options, scratch), RowFile(scratch)
        for batch in rows.labelled():
            file.append(batch)
        self._lines.append(f"validation: {counted(rows.count, 'row')} of {source}")
        self._lines += rows.notes()
        return file

    def _parsed(self, held_out: bool) -> Iterator[Rows]:
        fraction = self._options.validation_fraction
        holdout = Holdout(self._class_rows, fraction, self._options.seed) if fraction else None
        for rows in self._file:
            rows = replace(rows, batch=replace(rows.batch, labels=self._class_of_code[rows.batch.labels]))
            if holdout:
                rows = rows.where(holdout.choose(rows.batch.labels) == held_out)
            if rows.batch.rows:
                yield rows

    def _encoded(self, parsed: Iterator[Rows], class_weights: Floats | None) -> Iterator[Batch]:
        inputs, step = self.encoding.inputs, self.encoding.batch_rows
        for rows in parsed:
            for index, recoding in enumerate(self._recodings):
                rows.levels[:, index] = recoding[rows.levels[:, index]]
            for start in range(0, rows.batch.rows, step):
                batch = rows.batch.between(start, start + step)
                if isinstance(inputs, IndexedEncoding):
                    features = inputs.encode(batch.features, inputs.index_base or 0)
                else:
                    numbers = (
                        batch.features if self._has_values.all() else batch.features[:, self._has_values]
                    )
                    features = inputs.encode(numbers, rows.levels[start : start + step])
                weights = batch.weights
                if class_weights is not None:
                    weights = class_weights[batch.labels] * (1.0 if weights is None else weights)
                yield Batch(features, batch.labels, weights)


def _classes(source: str, scanned: Scan) -> Classes:
    texts = list(scanned.labels.codes)
    classes = Classes.of(texts, scanned.literal_labels)
    label = f"{source}: the label, {quoted(scanned.first.names[scanned.roles.label])},"
    if len(classes.values) < 2:
        raise InputError(
            f"{label} has only one class, {quoted(texts[0])}; training needs two, so check --label"
        )
    if scanned.literal_labels:
        return classes
    literally = "give the column to --categorical as well if these really are its classes"
    fractions = sum(isinstance(value, float) for value in classes.values)
    if nearly_all_differ(len(classes.values), scanned.rows) or fractions > 20:
        raise InputError(
            f"{label} has {len(classes.values):,} different values in {counted(scanned.rows, 'row')}, like a "
            f"quantity or an ID; check --label, or {literally}"
        )
    words = [text for text in texts if not is_plain_number(text)]
    word_rows = sum(scanned.label_counts[scanned.labels.codes[word]] for word in words)
    if len(texts) - len(words) >= 2 and 0 < word_rows <= max(1, scanned.rows / 100):
        raise InputError(f"{label} holds numbers, but also {listed(words)}; correct that, or {literally}")
    return classes


def _indexed_encoding(scanned: Scan, options: DataOptions) -> IndexedEncoding:
    if scanned.first.index_base is not None:
        return IndexedEncoding(scanned.sparse_width, None)
    base = int(not scanned.has_index_zero) if options.index_base is None else options.index_base
    return IndexedEncoding(scanned.sparse_width - base, base)


def _check_size(source: str, features: int, classes: int) -> None:
    if not features:
        raise InputError(f"{source} has no feature with a value; check the file and --drop")
    parameters = (features + 1) * (1 if classes == 2 else classes)
    if features > limits.MAX_FEATURES or parameters > MAX_PARAMETERS:
        raise InputError(
            f"{source}: {features:,} features and {classes:,} classes make {parameters:,} coefficients; the "
            f"limits are {limits.MAX_FEATURES:,} features and {MAX_PARAMETERS:,} coefficients, so use fewer"
        )
