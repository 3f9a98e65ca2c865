"""Sums over the training rows, and the encoding and class weights that follow from them."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_ROW_WEIGHT
from nestcore.wording import listed, quoted
from nestdata.encoding.features import UNSEEN, Column, TableEncoding
from nestdata.encoding.labels import Classes
from nestdata.encoding.spelling import is_plain_number, tidy
from nestdata.intake.row_file import Rows
from nestdata.intake.scan import Scan
from nestdata.options import DataOptions


class Tally:
    def __init__(self, scan: Scan, classes: Classes, training_rows: Iterable[Rows]) -> None:
        self._scan = scan
        self._classes = classes
        count = len(classes.values)
        self.class_rows = np.zeros(count, np.int64)
        self.gaps = np.zeros(len(scan.numeric), np.int64)
        """Missing values in each column of numbers."""
        self.counts_rows = np.ones(len(scan.numeric), np.bool_)
        """Whether the column goes up by one from row to row."""
        self._class_totals = np.zeros(count)
        self._heaviest = np.zeros(count)
        self._sums = np.zeros(len(scan.numeric))
        self._seen = [np.zeros(len(vocabulary), np.bool_) for vocabulary in scan.levels.values()]
        for rows in training_rows:
            self._add(rows)

    @property
    def rows(self) -> int:
        return int(self.class_rows.sum())

    def _add(self, rows: Rows) -> None:
        batch, count = rows.batch, len(self.class_rows)
        self.class_rows += np.bincount(batch.labels, minlength=count)
        self._class_totals += np.bincount(batch.labels, batch.weights, minlength=count)
        np.maximum.at(self._heaviest, batch.labels, 1.0 if batch.weights is None else batch.weights)
        if batch.is_sparse:
            return
        sums = batch.features.sum(axis=0)
        if (gappy := np.isnan(sums)).any():
            self.gaps[gappy] += np.isnan(batch.features[:, gappy]).sum(axis=0)
            sums[gappy] = np.nansum(batch.features[:, gappy], axis=0)
        self._sums += sums
        self.counts_rows &= (np.diff(batch.features[:64], axis=0) == 1).all(axis=0)
        for seen, codes in zip(self._seen, rows.levels.T, strict=True):
            seen[codes] = True

    @property
    def has_values(self) -> NDArray[np.bool_]:
        """For each column of numbers. One without any is left out."""
        return self.gaps < self.rows

    def table_encoding(self, options: DataOptions) -> tuple[TableEncoding, list[NDArray[np.int32]]]:
        """Also, for each text column, the position among its levels of every code of the scan."""
        scan, names = self._scan, self._scan.first.names
        columns = {
            at: Column(names[at], float(total / (self.rows - gaps)))
            for at, total, gaps in zip(scan.numeric, self._sums, self.gaps, strict=True)
            if gaps < self.rows
        }
        recodings = []
        for (at, vocabulary), seen in zip(scan.levels.items(), self._seen, strict=True):
            levels = sorted(level for level, code in vocabulary.codes.items() if seen[code])
            if all(is_plain_number(level) for level in levels if level):
                levels.sort(key=lambda level: float(level or "-inf"))
            recoding = np.full(len(vocabulary), UNSEEN, np.int32)
            recoding[[vocabulary.codes[level] for level in levels]] = np.arange(len(levels))
            recodings.append(recoding)
            columns[at] = Column(names[at], levels=levels)
        ordered = [columns[at] for at in sorted(columns)]
        return TableEncoding(ordered, names, scan.first.named, list(options.missing)), recodings

    def class_weights(self, options: DataOptions) -> Floats | None:
        spellings = self._classes.spellings
        if not self._class_totals.all():
            raise InputError(
                f"{self._scan.first.source}: every training row of class "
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
                    if (position := self._classes.position(tidy(str(label)))) is None:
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
