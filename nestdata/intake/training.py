"""Training data: scanned and encoded piece by piece, by whichever readers the caller chooses."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nestcore.batch import Batch
from nestcore.errors import InputError
from nestcore.limits import MAX_PARAMETERS
from nestcore.notes import Note
from nestcore.wording import counted
from nestdata import limits
from nestdata.encoding.features import Encoding, IndexedEncoding
from nestdata.formats.sources import Plan, Source, open_source
from nestdata.intake.description import describe
from nestdata.intake.readers import LocalReaders, Progress, Readers, in_order, make_brief, make_errands
from nestdata.intake.recipe import Parcel, encoding_to_json
from nestdata.intake.scan import ChooseReaders, Scan, scan, with_plan
from nestdata.intake.segment_files import Extent, SegmentFiles, read_rows
from nestdata.intake.summary import Summary
from nestdata.intake.tally import Tally
from nestdata.model import Model
from nestdata.new_rows import RowEncoder
from nestdata.options import DataOptions
from nestdata.validation import Totals, totals_of


def open_training_data(source: str, options: DataOptions, scratch: Path, folds: int = 0) -> "TrainingData":
    """Read and check all the data in this process. `scratch` must outlive the result."""
    files = SegmentFiles(scratch), SegmentFiles(scratch)

    def choose(opened: Source, plan: Plan) -> Readers:
        return LocalReaders(opened, files, Progress(plan, lambda rows, size, total: None))

    with ExitStack() as stack:
        for each in files:
            stack.callback(each.close)
        return TrainingData(source, options, scratch, choose, folds)


@dataclass(frozen=True)
class _Validation:
    readers: Readers
    brief: Parcel
    errands: Sequence[Parcel]


class TrainingData:
    def __init__(
        self, name: str, options: DataOptions, scratch: Path, choose: ChooseReaders, folds: int
    ) -> None:
        with open_source(name, options, scratch) as source:
            scanned = scan(source, choose, folds)
            tally = scanned.tally()
        self.name, self._readers = scanned.name, scanned.readers
        self.encoding = _encoding(scanned, tally)
        self.rows, self.n_features = tally.rows, self.encoding.n_features
        self.n_classes = len(self.encoding.classes)
        _check_size(self.name, self.n_features, self.n_classes)
        class_weights = tally.class_weights(scanned.classes) if scanned.classes else None
        self.notes = describe(scanned, tally, self.encoding, class_weights)
        self.has_filled_gaps = bool((tally.gaps * tally.has_values).any())

        recipe = encoding_to_json(self.encoding) | {
            "split": scanned.split,
            "class_rows": tally.class_rows.tolist(),
            "class_weights": class_weights,
            "has_values": tally.has_values,
        }
        brief, before = scanned.brief("encode", recipe=recipe), np.zeros(scanned.class_count, np.int64)
        for errand, class_rows in zip(scanned.errands, tally.piece_rows, strict=True):
            errand |= {"trained_before": before.tolist(), "rows": sum(class_rows)}
            before += class_rows
        self.way = brief | {"errands": scanned.errands}
        """What any desk needs in order to give the final rows."""

        self._validation: _Validation | None = None
        if options.validation_fraction:
            if scanned.rows == self.rows:
                raise InputError(
                    f"--validation-fraction {options.validation_fraction:g} holds out none of the "
                    f"{counted(self.rows, 'row')} of {self.name}; raise it"
                )
            self.notes.append(
                Note(f"validation: {counted(scanned.rows - self.rows, 'further row')}, held out")
            )
            self._validation = _Validation(self._readers, brief, scanned.errands)

        self.summary, extents = Summary(self.rows, self.n_features, self.n_classes), {}
        for index, answer in self._readers.run(brief, scanned.errands):
            self.summary.add_parcel(answer)
            extents[index] = answer["extents"]
        self.extents: list[Extent] = []
        """Where the final rows lie, if this process read them."""
        if isinstance(self._readers, LocalReaders):
            self.extents = [extent for index in sorted(extents) for extent in extents[index]]
        if options.validation:
            self._check_validation(options.validation, options, scratch, choose)

    def read(self, start: int, stop: int) -> Iterator[Batch]:
        if self.extents:
            return read_rows(self.extents, self.n_features, self.n_classes, start, stop)
        return self._readers.desk.rows(self.way, start, stop)

    def batches(self) -> Iterator[Batch]:
        """The training rows in the order of the files. Every call yields the same."""
        return self.read(0, self.rows)

    def validation_batches(self) -> Iterator[Batch] | None:
        """These carry sample weights but no class weights, which belong to the objective only."""
        if not (held := self._validation):
            return None
        desk = held.readers.desk
        return (batch for errand in held.errands for batch in desk.validation_rows(held.brief, errand))

    def score(self, model: Model) -> Totals | None:
        """Of the validation rows, by those who read them."""
        if not (held := self._validation):
            return None
        if isinstance(held.readers, LocalReaders):
            return totals_of(model, self.validation_batches() or ())
        fitted = {name: getattr(model, name) for name in ("coef", "intercept", "family", "power")}
        totals = Totals(model)
        for _, answer in held.readers.run(held.brief | {"step": "score", "model": fitted}, held.errands):
            totals.add_json(answer)
        return totals

    def _check_validation(
        self, name: str, options: DataOptions, scratch: Path, choose: ChooseReaders
    ) -> None:
        """Read now, so that a mistake in this file does not wait for the end of training."""
        options = replace(options, labels_file=options.validation_labels_file)
        if options.index_base is None and isinstance(self.encoding.inputs, IndexedEncoding):
            options = replace(options, index_base=self.encoding.inputs.index_base)
        encoder = RowEncoder(self.encoding, options)
        contents: dict[str, Any] = encoding_to_json(self.encoding) | {"options": options.to_json()}
        with open_source(name, encoder.options, scratch) as source:

            def check(plan: Plan) -> list[Parcel]:
                brief = make_brief("check", header=plan.header.to_json(), **contents)
                self._validation = held = _Validation(choose(source, plan), brief, make_errands(plan.pieces))
                return in_order(held.readers, brief, held.errands)

            answers = with_plan(source, encoder.expected, check)
        if not (rows := sum(answer["rows"] for answer in answers)):
            raise InputError(f"{source.name} has no rows; give a file with data")
        remarks = encoder.remarks
        for answer in answers:
            remarks += type(remarks).from_json(answer["remarks"])
        self.notes += [Note(f"validation: {counted(rows, 'row')} of {name}"), *remarks.notes(source.name)]


def _encoding(scanned: Scan, tally: Tally) -> Encoding:
    header, roles = scanned.plan.header, scanned.reading.roles
    inputs = scanned.indexed_encoding() if header.indexed else scanned.verdict.table_encoding(tally.columns())
    labels = scanned.classes or scanned.reading.options.quantity
    assert labels
    weight, offset = (None if at is None else header.names[at] for at in (roles.weight, roles.offset))
    return Encoding(inputs, labels, header.names[roles.label], weight, offset)


def _check_size(source: str, features: int, classes: int) -> None:
    if not features:
        raise InputError(f"{source} has no feature with a value; check the file and --drop")
    parameters = (features + 1) * (1 if classes <= 2 else classes)
    if features > limits.MAX_FEATURES or parameters > MAX_PARAMETERS:
        raise InputError(
            f"{source}: {features:,} features and {classes:,} classes make {parameters:,} coefficients; the "
            f"limits are {limits.MAX_FEATURES:,} features and {MAX_PARAMETERS:,} coefficients, so use fewer"
        )
