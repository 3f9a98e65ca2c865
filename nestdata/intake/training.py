"""The way from the name of the training data to its encoded rows."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from nestcore.batch import Batch
from nestcore.errors import InputError
from nestcore.notes import Note
from nestcore.rows.spool import Extent, Spool, read_rows
from nestcore.rows.summary import RowSummary
from nestcore.wire.data_codec import pack
from nestcore.wording import counted
from nestdata.encoding.features import Encoding
from nestdata.encoding.remarks import Remarks
from nestdata.encoding.roles import expected_names
from nestdata.formats.blocks import CutError, Names
from nestdata.formats.sources import Manifest, Source, open_source
from nestdata.intake.description import describe
from nestdata.intake.encode import EncodedFiles, EncodePass
from nestdata.intake.executor import Executor
from nestdata.intake.merge import merge
from nestdata.intake.profile import Profile, ProfilePass, profile
from nestdata.intake.reader import PlacedPiece
from nestdata.intake.scoring import CheckPass, ScorePass, Validation
from nestdata.intake.split import TallyPass
from nestdata.intake.survey import SurveyPass
from nestdata.model import Model
from nestdata.new_rows import RowEncoder
from nestdata.options import DataOptions
from nestdata.validation import Totals, totals_of

Value = TypeVar("Value")
ExecutorFor = Callable[[Source, Manifest], Executor]

PASSES = {
    kind.__name__: kind for kind in (ProfilePass, TallyPass, SurveyPass, EncodePass, CheckPass, ScorePass)
}


@dataclass(frozen=True)
class Scan:
    """All that is known of the data once every row has been read. It can be stored."""

    inputs: str
    """A digest of the options and of the files' names, sizes and times."""
    files: EncodedFiles
    summary: RowSummary
    has_filled_gaps: bool
    validation: Validation | None
    notes: list[Note]


class TrainingData:
    def __init__(self, scan: Scan, executor: Executor, extents: list[Extent], validator: Executor) -> None:
        """`extents` say where the final rows lie, if this process read them."""
        self.scan, self.extents, self._executor, self._validator = scan, extents, executor, validator
        self.encoding, self.notes, summary = scan.files.encode.encoding, scan.notes, scan.summary
        self.rows, self.n_features, self.n_classes = summary.rows, summary.features, summary.classes

    def read(self, start: int, stop: int) -> Iterator[Batch]:
        if self.extents:
            return read_rows(self.extents, self.n_features, self.n_classes, start, stop)
        return self.scan.files.rows(self._executor.reader, start, stop)

    def batches(self) -> Iterator[Batch]:
        """The training rows in the order of the files. Every call yields the same."""
        return self.read(0, self.rows)

    def validation_batches(self, fitted: Encoding | None = None) -> Iterator[Batch] | None:
        if not (validation := self.scan.validation):
            return None
        reader, encoding = self._validator.reader, fitted or self.encoding
        return (batch for placed in validation.pieces for batch in validation.rows(placed, reader, encoding))

    def score(self, model: Model, confirm: bool = False) -> Totals | None:
        """Of the validation rows, by those who read them."""
        if not (validation := self.scan.validation):
            return None
        if not self._validator.workers:
            return totals_of(model, self.validation_batches(model.encoding) or ())
        fitted = model.encoding, model.coef, model.intercept, model.loss.to_json(), confirm
        totals, scoring = Totals(model), ScorePass(replace(validation, pieces=[]), *fitted)
        for _, result in self._validator.map(scoring, validation.pieces):
            totals.add_json(result)
        return totals


def load(source: Source, validation: Source | None, executor_for: ExecutorFor, folds: int) -> TrainingData:
    """Cut, profile, merge and encode what `list_files` has listed."""

    def profile_of(manifest: Manifest) -> tuple[Manifest, Executor, Profile]:
        executor = executor_for(source, manifest)
        return manifest, executor, profile(source, manifest, executor, folds)

    manifest, executor, profiled = _cut(source, expected_names(source.options), profile_of)
    merged = merge(source.name, profiled, executor)
    notes = describe(source.name, manifest, profiled, merged)
    summary, extents = merged.encode.new_summary(), {}
    for at, encoded in executor.map(merged.encode, merged.pieces):
        summary.merge(encoded.summary)
        extents[at] = [] if executor.workers else encoded.extents

    validator, held = executor, Validation(merged.encode, merged.pieces) if merged.held_out_rows else None
    if validation:
        validator, held, remarks = _check(validation, merged.encode.encoding, executor_for)
        notes += remarks
    files, tally = EncodedFiles(source.name, merged.encode, merged.pieces), merged.tally
    has_filled_gaps = bool((tally.gaps * tally.has_values).any())
    scan = Scan(digest(source, validation, folds), files, summary, has_filled_gaps, held, notes)
    return TrainingData(scan, executor, [each for at in sorted(extents) for each in extents[at]], validator)


def list_files(
    name: str, options: DataOptions, scratch: Path, stack: ExitStack
) -> tuple[Source, Source | None]:
    """Of the training data and of any validation data. They can be read until `stack` closes."""
    source = stack.enter_context(open_source(name, options, scratch))
    if not options.validation:
        return source, None
    others = replace(options, labels_file=options.validation_labels_file)
    return source, stack.enter_context(open_source(options.validation, others, scratch))


def digest(source: Source, validation: Source | None, folds: int) -> str:
    listed = [source.options, folds, source.files, validation and validation.files]
    return hashlib.sha256(pack(listed)).hexdigest()


def open_training_data(name: str, options: DataOptions, scratch: Path, folds: int = 0) -> TrainingData:
    """Read and check all the data in this process. `scratch` must outlive the result."""
    with ExitStack() as stack:
        spool = stack.enter_context(closing(Spool(scratch)))
        return load(*list_files(name, options, scratch, stack), lambda each, _: Executor(each, spool), folds)


def _cut(source: Source, expected: Names, use: Callable[[Manifest], Value]) -> Value:
    """Only reading shows whether a text file was cut inside quotes."""
    try:
        return use(source.plan(expected))
    except CutError:
        return use(source.plan(expected, cut=False))


def _check(
    listed: Source, encoding: Encoding, executor_for: ExecutorFor
) -> tuple[Executor, Validation, list[Note]]:
    """Read now, so that a mistake in this file does not wait for the end of training."""
    encoder = RowEncoder(encoding, listed.options)
    source = replace(listed, options=encoder.options)

    def check(manifest: Manifest) -> tuple[Executor, Validation, dict[int, Remarks]]:
        executor = executor_for(source, manifest)
        origin = CheckPass(manifest.header, listed.options, encoding)
        pieces = [PlacedPiece(*each) for each in enumerate(manifest.pieces)]
        return executor, Validation(origin, pieces), dict(executor.map(origin, pieces))

    (executor, validation, results), remarks = _cut(source, encoder.expected, check), Remarks()
    for at in sorted(results):
        remarks += results[at]
    if not remarks.rows:
        raise InputError(f"{source.name} has no rows; give a file with data")
    size = Note(f"validation: {counted(remarks.rows, 'row')} of {source.name}")
    return executor, validation, [size, *source.notes, *remarks.notes(source.name)]
