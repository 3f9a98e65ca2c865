"""Turns the parsed blocks of a piece into final rows, with what the scan learnt from all pieces."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from nestcore.batch import Batch, Matrix
from nestcore.chunks import segments_of
from nestdata.encoding.features import UNSEEN, Encoding, IndexedEncoding, TableEncoding
from nestdata.encoding.labels import Classes
from nestdata.intake.holdout import Holdout, MisfitError, fold_lots
from nestdata.intake.keepers import joined
from nestdata.intake.parsing import Legend, Reading, strata

Parcel = dict[str, Any]


def encoding_to_json(encoding: Encoding) -> Parcel:
    return {"encoding": encoding.to_json(), "classes": encoding.classes}


def encoding_from_json(stored: Parcel) -> Encoding:
    return Encoding.from_json(stored["encoding"], stored["classes"])


def classes_of_codes(labels: Classes | None, texts: list[str]) -> Any:
    positions = [labels.position(text) if labels else 0 for text in texts]
    if None in positions:
        raise MisfitError("a label that the scan did not find")
    return np.array(positions, np.int32)


class Split:
    """Tells the training rows from those that are held out. An errand says where its piece begins."""

    def __init__(self, reading: Reading, stored: Parcel) -> None:
        self.labels = Classes(*stored["classes"]) if stored["classes"] else None
        fraction, seed = reading.options.validation_fraction, reading.options.seed
        self.holdout = Holdout(stored["class_rows"], fraction, seed) if fraction else None

    def rows(
        self, blocks: Iterable[list[Batch]], legend: Legend, errand: Parcel, held_out: bool = False
    ) -> Iterator[Batch]:
        """Still in the piece's codes."""
        classes = classes_of_codes(self.labels, legend.labels)
        lots = self.holdout and self.holdout.after(errand["before"])
        for block in map(joined, blocks):
            chosen = block.where(lots.deal(classes[strata(block)]) == held_out) if lots else block
            if chosen.rows:
                yield chosen


class Recipe:
    def __init__(self, reading: Reading, stored: Parcel) -> None:
        self._reading, self._stored = reading, stored
        self._split = Split(reading, stored["split"])
        self.encoding = encoding_from_json(stored)
        self.classes = len(self.encoding.classes)
        self.rows: int = sum(stored["class_rows"])
        self._has_values = stored["has_values"]
        inputs = self.encoding.inputs
        self.keeps_shape = (
            isinstance(inputs, TableEncoding)
            and not reading.kinds.text
            and bool(self._has_values.all())
            and not self._split.holdout
            and self.classes <= 2
        )
        """Whether each parsed segment becomes one final segment of the same size."""

    def training_rows(
        self, blocks: Iterable[list[Batch]], legend: Legend, errand: Parcel
    ) -> Iterator[list[Batch]]:
        """The final segments, a block at a time."""
        class_of_code = classes_of_codes(self._split.labels, legend.labels)
        class_weights, folds = self._stored["class_weights"], self._reading.folds
        seed, before = self._reading.options.seed, errand["trained_before"]
        lots = fold_lots(self._stored["class_rows"], folds, seed, before) if folds else None

        def finished(batch: Batch, features: Matrix) -> Batch:
            classes = class_of_code.take(strata(batch))
            weights = batch.weights if class_weights is None else class_weights[classes] * batch.weights
            labels = classes if self.classes else batch.labels
            return Batch(features, labels, weights, batch.offsets, lots.deal(classes) if lots else None)

        if self.keeps_shape:
            fills = np.array([column.fill for column in self._columns]) if legend.has_gaps else None
            for segments in blocks:
                yield [finished(segment, _filled(segment.features, fills)) for segment in segments]
        else:
            for batch, features in self._encoded(self._split.rows(blocks, legend, errand), legend):
                yield list(segments_of(finished(batch, features), self.classes))

    def held_out_rows(self, blocks: Iterable[list[Batch]], legend: Legend, errand: Parcel) -> Iterator[Batch]:
        """These carry sample weights but no class weights, which belong to the objective only."""
        classes = classes_of_codes(self._split.labels, legend.labels)
        for batch, features in self._encoded(self._split.rows(blocks, legend, errand, True), legend):
            weights = None if self._reading.roles.weight is None else batch.weights
            yield Batch(
                features, classes[batch.labels] if self.classes else batch.labels, weights, batch.offsets
            )

    @property
    def _columns(self) -> list[Any]:
        inputs = self.encoding.inputs
        return inputs.columns if isinstance(inputs, TableEncoding) else []

    @cached_property
    def _level_positions(self) -> list[dict[str, int]]:
        text = [column.levels for column in self._columns if column.levels is not None]
        return [{level: position for position, level in enumerate(levels)} for levels in text]

    def _encoded(self, blocks: Iterable[Batch], legend: Legend) -> Iterator[tuple[Batch, Matrix]]:
        inputs, step, numeric = self.encoding.inputs, self.encoding.batch_rows, len(self._has_values)
        recodings = [
            np.array([positions.get(text, UNSEEN) for text in texts], np.int32)
            for positions, texts in zip(self._level_positions, legend.levels, strict=True)
        ]
        for block in blocks:
            for start in range(0, block.rows, step):
                batch = block.between(start, start + step)
                if isinstance(inputs, IndexedEncoding):
                    yield batch, inputs.encode(batch.features, inputs.index_base or 0)
                    continue
                numbers, levels = batch.features[:, :numeric], batch.features[:, numeric:].astype(np.int32)
                for index, recoding in enumerate(recodings):
                    levels[:, index] = recoding[levels[:, index]]
                yield (
                    batch,
                    inputs.encode(
                        numbers if self._has_values.all() else numbers[:, self._has_values], levels
                    ),
                )


def _filled(numbers: Matrix, fills: Any) -> Matrix:
    if fills is None or not (gaps := np.isnan(numbers)).any():
        return numbers
    filled = numbers.copy("K")
    np.copyto(filled, fills, where=gaps)
    return filled
