"""Sums over the training rows, and the encoding and class weights that follow from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_ROW_WEIGHT
from nestcore.wording import listed, quoted
from nestdata import limits
from nestdata.encoding.features import Column
from nestdata.encoding.labels import Classes
from nestdata.encoding.levels import in_order
from nestdata.encoding.spelling import tidy
from nestdata.intake.parsing import Legend, Reading, strata


class PieceTally:
    """Of one piece, in that piece's codes."""

    def __init__(self, reading: Reading) -> None:
        numeric = len(reading.kinds.numeric)
        self._by_label = np.zeros((3, limits.MAX_CLASSES))
        """Rows, their total weight, and the heaviest."""
        self._sums, self._gaps = np.zeros(numeric), np.zeros(numeric, np.int64)
        self._counts_rows = np.ones(numeric, np.bool_)
        self._seen = [np.zeros(0, np.int64) for _ in reading.kinds.text]

    def add(self, batch: Batch) -> Batch:
        labels, (rows, totals, heaviest) = strata(batch), self._by_label
        rows += np.bincount(labels, minlength=len(rows))
        totals += np.bincount(labels, batch.weights, minlength=len(rows))
        np.maximum.at(heaviest, labels, 1.0 if batch.weights is None else batch.weights)
        if batch.is_sparse:
            return batch
        numbers = batch.features[:, : len(self._sums)]
        sums = numbers.sum(axis=0)
        if (gappy := np.isnan(sums)).any():
            self._gaps[gappy] += np.isnan(numbers[:, gappy]).sum(axis=0)
            sums[gappy] = np.nansum(numbers[:, gappy], axis=0)
        self._sums += sums
        self._counts_rows &= (np.diff(numbers[:64], axis=0) == 1).all(axis=0)
        for index, codes in enumerate(batch.features[:, len(self._sums) :].T):
            counts = np.bincount(codes.astype(np.intp), minlength=len(self._seen[index]))
            counts[: len(self._seen[index])] += self._seen[index]
            self._seen[index] = counts
        return batch

    def to_parcel(self, legend: Legend) -> dict[str, Any]:
        return {
            "by_label": self._by_label[:, : len(legend.labels)].copy(),
            "sums": self._sums,
            "gaps": self._gaps,
            "counts_rows": self._counts_rows,
            "seen": [counts > 0 for counts in self._seen],
        }


class Tally:
    """Of all pieces. Add them in order, so that the sums come out the same whoever reads."""

    def __init__(self, reading: Reading, classes: int) -> None:
        self._reading = reading
        numeric = len(reading.kinds.numeric)
        self.piece_rows: list[list[int]] = []
        """For each piece, of each class."""
        self.class_rows = np.zeros(classes, np.int64)
        self.gaps = np.zeros(numeric, np.int64)
        """Missing values in each column of numbers."""
        self.counts_rows = np.ones(numeric, np.bool_)
        """Whether the column goes up by one from row to row."""
        self._class_totals, self._heaviest = np.zeros(classes), np.zeros(classes)
        self._sums = np.zeros(numeric)
        self._seen: list[set[str]] = [set() for _ in reading.kinds.text]

    @property
    def rows(self) -> int:
        return int(self.class_rows.sum())

    def add(
        self, parcel: dict[str, Any], classes: NDArray[np.int32], levels: Sequence[Sequence[str]]
    ) -> None:
        """`classes` and `levels` say what the piece's codes stand for."""
        rows, totals, heaviest = parcel["by_label"]
        self.piece_rows.append(np.bincount(classes, rows, len(self.class_rows)).astype(np.int64).tolist())
        self.class_rows += self.piece_rows[-1]
        np.add.at(self._class_totals, classes, totals)
        np.maximum.at(self._heaviest, classes, heaviest)
        self._sums += parcel["sums"]
        self.gaps += parcel["gaps"]
        self.counts_rows &= parcel["counts_rows"]
        for seen, texts, flags in zip(self._seen, levels, parcel["seen"], strict=True):
            seen.update(texts[code] for code in np.flatnonzero(flags).tolist())

    @property
    def has_values(self) -> NDArray[np.bool_]:
        """For each column of numbers. One without any is left out."""
        return self.gaps < self.rows

    def columns(self) -> list[Column]:
        kinds, names = self._reading.kinds, self._reading.header.names
        columns = {
            at: Column(names[at], float(total / (self.rows - gaps)))
            for at, total, gaps in zip(kinds.numeric, self._sums, self.gaps, strict=True)
            if gaps < self.rows
        }
        for at, seen in zip(kinds.text, self._seen, strict=True):
            columns[at] = Column(names[at], levels=in_order(seen))
        return [columns[at] for at in sorted(columns)]

    def class_weights(self, classes: Classes) -> Floats | None:
        spellings, options = classes.spellings, self._reading.options
        if not self._class_totals.all():
            raise InputError(
                f"{self._reading.header.source}: every training row of class "
                f"{quoted(spellings[self._class_totals.argmin()])} has the weight 0; weigh or remove them"
            )
        if not options.class_weight:
            return None
        weights = np.ones(len(spellings))
        with np.errstate(over="ignore"):
            if isinstance(options.class_weight, str):
                weights *= self._class_totals.mean() / self._class_totals
            else:
                for label, weight in options.class_weight.items():
                    if (position := classes.position(tidy(str(label)))) is None:
                        raise InputError(
                            f"--class-weight: there is no class {quoted(str(label))}; "
                            f"the classes are {listed(spellings, 20)}"
                        )
                    weights[position] = weight
            if (weights * self._heaviest).max() > MAX_ROW_WEIGHT:
                raise InputError(
                    f"--class-weight takes a row's weight past {MAX_ROW_WEIGHT:g}; use smaller ones"
                )
        return weights
