"""Sums over the training rows, from which the fill values and the class weights follow."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats
from nestdata.intake.parsing import Schema, numbers_and_codes, strata


@dataclass(frozen=True)
class BlockTally:
    """Blocks are reported apart, so that the sums over all of them do not depend on the cut."""

    rows: NDArray[np.int64]
    weights: Floats
    heaviest: Floats
    """These three are by the piece's codes of the labels, and the others by numeric column."""
    sums: Floats
    gaps: NDArray[np.int64]
    counts_rows: NDArray[np.bool_]
    """Whether the column goes up by one from row to row."""

    @classmethod
    def of(cls, block: Batch) -> "BlockTally":
        labels = strata(block)
        rows = np.bincount(labels)
        weights, heaviest = rows.astype(np.float64), (rows > 0).astype(np.float64)
        if block.weights is not None:
            weights, heaviest = np.bincount(labels, block.weights).astype(np.float64), np.zeros(len(rows))
            np.maximum.at(heaviest, labels, block.weights)
        numbers = np.zeros((0, 0)) if block.is_sparse else numbers_and_codes(block)[0]
        sums, gaps = numbers.sum(axis=0), np.zeros(numbers.shape[1], np.int64)
        if (gappy := np.isnan(sums)).any():
            gaps[gappy] = np.isnan(numbers[:, gappy]).sum(axis=0)
            sums[gappy] = np.nansum(numbers[:, gappy], axis=0)
        return cls(rows, weights, heaviest, sums, gaps, np.all(np.diff(numbers[:64], axis=0) == 1, axis=0))

    def fits(self, schema: Schema, labels: int) -> bool:
        return (
            self.rows.shape == self.weights.shape == self.heaviest.shape == (min(self.rows.size, labels),)
            and self.sums.shape == self.gaps.shape == self.counts_rows.shape == (len(schema.kinds.numeric),)
            and bool(np.isfinite(np.concatenate([self.weights, self.heaviest, self.sums])).all())
            and bool((np.concatenate([self.rows, self.weights, self.gaps]) >= 0).all())
        )


class Tally:
    """Of all pieces. Add them in order, so that the sums come out the same whoever reads."""

    def __init__(self, numeric: int, classes: int) -> None:
        self.class_rows, self.heaviest = np.zeros(classes, np.int64), np.zeros(classes)
        self.gaps, self.counts_rows = np.zeros(numeric, np.int64), np.ones(numeric, np.bool_)
        self._earlier, self._latest = np.zeros(numeric + classes), np.zeros(numeric + classes)
        """The sums of the columns, and then the weights of the classes."""

    def add(self, blocks: list[BlockTally], classes: NDArray[np.int32], continues: bool) -> None:
        """`classes` say what the piece's codes stand for.

        A piece that `continues` a row group is summed with it, as release 183e760 did. The last digit of a
        fill value is part of a checkpoint's fingerprint.
        """
        if not continues:
            self._earlier, self._latest = self._earlier + self._latest, np.zeros(len(self._latest))
        for block in blocks:
            own = classes[: len(block.rows)]
            np.add.at(self.class_rows, own, block.rows)
            np.maximum.at(self.heaviest, own, block.heaviest)
            self._latest += np.append(block.sums, np.bincount(own, block.weights, len(self.class_rows)))
            self.gaps += block.gaps
            self.counts_rows &= block.counts_rows

    @property
    def rows(self) -> int:
        return int(self.class_rows.sum())

    @property
    def class_totals(self) -> Floats:
        return (self._earlier + self._latest)[len(self.gaps) :]

    @property
    def has_values(self) -> NDArray[np.bool_]:
        """For each column of numbers. One without any is left out."""
        return self.gaps < self.rows

    @property
    def sums(self) -> Floats:
        return (self._earlier + self._latest)[: len(self.gaps)]

    @property
    def means(self) -> Floats:
        return self.sums / np.maximum(1, self.rows - self.gaps)
