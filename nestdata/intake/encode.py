"""The last pass: turns the parsed blocks of a piece into final rows, with what the merge has learnt."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats, Matrix
from nestcore.chunks import rows_between, segments_of
from nestcore.rows.spool import Extent, overlapping
from nestcore.rows.summary import RowSummary
from nestdata.encoding.features import Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.groups import Groups
from nestdata.intake.executor import Pass, unchanged
from nestdata.intake.holdout import fold_draws
from nestdata.intake.parsing import Findings, numbers_and_codes, strata
from nestdata.intake.reader import MisfitError, ParsedPiece, PieceReader, PlacedPiece
from nestdata.intake.split import Split, classes_of_codes


@dataclass(frozen=True)
class EncodedPiece:
    summary: RowSummary
    extents: list[Extent]
    """Where its rows lie, if the reader has a spool."""


@dataclass(frozen=True)
class EncodePass(Pass[EncodedPiece]):
    split: Split
    encoding: Encoding
    class_rows: list[int]
    """Of the training rows."""
    class_weights: Floats | None
    has_values: NDArray[np.bool_]
    """For each column of numbers."""
    clusters: Groups | None = None
    fold_groups: Groups | None = None

    result_type = EncodedPiece

    def new_summary(self) -> RowSummary:
        return RowSummary.empty(sum(self.class_rows), self.encoding.n_features, len(self.encoding.classes))

    def run(self, placed: PlacedPiece, reader: PieceReader) -> EncodedPiece:
        summary, row, extents = self.new_summary(), sum(placed.trained_before), list[Extent]()
        blocks, parsed = self.training_rows(placed, reader)
        for at, segments in enumerate(blocks):
            reader.advanced(0)
            for segment in segments:
                summary.add(segment, row)
                row += segment.rows
            if reader.spool and self._keeps_shape:
                extents.append(reader.spool.parsed.revise(parsed.stored[at].extent, segments))
            elif reader.spool:
                extents.append(reader.spool.final.append(segments))
        if reader.spool and not self._keeps_shape and not self.split.schema.options.validation_fraction:
            for stored in parsed.stored:
                reader.spool.parsed.release(stored.extent)
        if row != sum(placed.trained_before) + placed.rows:
            raise MisfitError("another number of rows than the scan found")
        return EncodedPiece(summary, extents)

    def fits(self, placed: PlacedPiece, result: EncodedPiece) -> bool:
        sizes = sum(self.class_rows), self.encoding.n_features, len(self.encoding.classes)
        return result.summary.fits(*sizes) and result.summary.moments.rows <= placed.rows

    def training_rows(
        self, placed: PlacedPiece, reader: PieceReader
    ) -> tuple[Iterator[list[Batch]], ParsedPiece]:
        """The final segments, a block at a time."""
        blocks, parsed = self.split.rows(placed, reader)
        schema, encode = self.split.schema, self._encoder(parsed.findings, self.encoding)
        found, seed = parsed.findings, schema.options.seed
        draws = fold_draws(self.class_rows, schema.folds, seed, placed.trained_before)
        folds = self.fold_groups.folds(found.fold_keys, schema.folds, seed) if self.fold_groups else None
        clusters = self.clusters.numbers(found.cluster_keys) if self.clusters else None

        def final(parsed_segment: Batch) -> Iterator[Batch]:
            for batch in encode(parsed_segment):
                if self.class_weights is not None:
                    batch = replace(batch, weights=self.class_weights[batch.labels] * batch.weights)
                if schema.folds:
                    batch = replace(
                        batch, folds=draws.draw(strata(batch)) if folds is None else folds[batch.folds]
                    )
                if clusters is not None:
                    batch = replace(batch, clusters=clusters[batch.clusters])
                yield from [batch] if self._keeps_shape else segments_of(batch, len(self.encoding.classes))

        return ([*chain.from_iterable(map(final, segments))] for segments in blocks), parsed

    def held_out_rows(self, placed: PlacedPiece, reader: PieceReader, fitted: Encoding) -> Iterator[Batch]:
        """These carry sample weights but no class weights, which belong to the objective only."""
        blocks, parsed = self.split.rows(placed, reader, held_out=True)
        encode, roles = self._encoder(parsed.findings, fitted), self.split.schema.roles
        for (block,) in blocks:
            weights = block.weights if roles.weight is not None or roles.exposure is not None else None
            yield from encode(Batch(block.features, block.labels, weights, block.offsets))

    @cached_property
    def _keeps_shape(self) -> bool:
        """Whether each parsed segment becomes one final segment of the same size, and can take its place."""
        schema = self.split.schema
        is_numbers = isinstance(self.encoding.inputs, TableEncoding) and not schema.kinds.text
        is_numbers &= not self.encoding.inputs.design
        return is_numbers and bool(self.has_values.all()) and not schema.options.validation_fraction

    def _encoder(self, findings: Findings, encoding: Encoding) -> Callable[[Batch], Iterator[Batch]]:
        """From a piece's own codes to the classes and the features."""
        classes, inputs = classes_of_codes(self.split.classes, findings), encoding.inputs
        recodings = inputs.recodings(findings.evidence.levels) if isinstance(inputs, TableEncoding) else []
        has_gaps = any(findings.evidence.gaps)

        def features(batch: Batch) -> Matrix:
            if isinstance(inputs, IndexedEncoding):
                return inputs.encode(batch.features, inputs.index_base or 0)
            numbers, codes = numbers_and_codes(batch)
            if self._keeps_shape:
                return _filled(numbers, inputs) if has_gaps else numbers
            numbers = numbers if self.has_values.all() else numbers[:, self.has_values]
            return inputs.encode(numbers, codes, recodings)

        def encode(block: Batch) -> Iterator[Batch]:
            step = block.rows if self._keeps_shape else encoding.batch_rows
            for batch in (block.between(start, start + step) for start in range(0, block.rows, step)):
                labels = classes.take(batch.labels) if self.split.classes else batch.labels
                if isinstance(inputs, TableEncoding) and inputs.design:
                    batch = replace(batch, offsets=inputs.offsets(numbers_and_codes(batch)[0], batch.offsets))
                yield replace(batch, features=features(batch), labels=labels)

        return encode


def _filled(numbers: Floats, table: TableEncoding) -> Floats:
    if not (gaps := np.isnan(numbers)).any():
        return numbers
    filled = numbers.copy("K")
    np.copyto(filled, [column.fill for column in table.columns], where=gaps)
    return filled


@dataclass(frozen=True)
class EncodedFiles:
    """All that a process needs in order to make the final rows from the user's files."""

    name: str
    encode: EncodePass
    pieces: list[PlacedPiece]

    def rows(self, reader: PieceReader, start: int, stop: int) -> Iterator[Batch]:
        for index, *bounds in overlapping((placed.rows for placed in self.pieces), start, stop):
            with unchanged(placed := self.pieces[index]):
                blocks, _ = self.encode.training_rows(placed, reader)
                yield from rows_between(chain.from_iterable(blocks), *bounds)
