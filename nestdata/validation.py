"""Scores a model on labelled rows, as totals that can be computed in pieces, sent and added up."""

import base64
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats
from nestcore.errors import ProtocolError
from nestdata.model import Model

FORMAT = 1
EXACT_SCORES = 2**21
"""In one process, AUC is exact up to this many distinct scores, of all classes together."""
SHARED_SCORES = 2**16
"""The same for totals that travel, which keeps them under about a megabyte."""

_FEWEST_GROUPS = 256
_ROC_POINTS, _CALIBRATION_BINS, _CURVES = 100, 10, 10
_MAGNITUDE = 2**63 - 1


class _Ranking:
    """Two sums for each distinct score. When the scores are too many, their last bits are dropped.

    As few bits are dropped as will do, so the groups depend on the rows alone and not on how they were cut.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.dropped_bits = 0
        self._pieces: list[tuple[NDArray[np.int64], Floats]] = [(np.zeros(0, np.int64), np.zeros((2, 0)))]
        self._unsorted = 0

    def add(self, scores: Floats, first: Floats, second: Floats) -> None:
        self.add_groups(_flip_negatives((scores + 0.0).view(np.int64)), np.stack([first, second]), 0)

    def add_groups(self, keys: NDArray[np.int64], sums: Floats, dropped_bits: int) -> None:
        if dropped_bits > self.dropped_bits:
            self._pieces = [(k >> (dropped_bits - self.dropped_bits), s) for k, s in self._pieces]
            self.dropped_bits = dropped_bits
        self._pieces.append((keys >> (self.dropped_bits - dropped_bits), sums))
        self._unsorted += len(keys)
        if self._unsorted > self._capacity // 2:
            self.groups()

    def groups(self) -> tuple[NDArray[np.int64], Floats]:
        """Ascending keys, and 2 × keys sums."""
        if self._unsorted:
            keys, sums = (np.concatenate(part, axis=-1) for part in zip(*self._pieces, strict=True))
            self._pieces.clear()
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
            # Neighbours stay apart for as long as the highest bit in which they differ is kept.
            differences, bits = (keys[1:] ^ keys[:-1]).view(np.uint64), 0
            while np.count_nonzero(differences) >= self._capacity:
                differences >>= np.uint64(1)
                bits += 1
            starts = np.append(0, np.flatnonzero(differences) + 1)
            self._pieces = [(keys[starts] >> bits, np.add.reduceat(sums[:, order], starts, axis=1))]
            self.dropped_bits, self._unsorted = self.dropped_bits + bits, 0
        return self._pieces[0]

    def scores(self) -> Floats:
        """The middle of each group."""
        keys, _ = self.groups()
        return _flip_negatives((keys << self.dropped_bits) + (1 << self.dropped_bits) // 2).view(np.float64)

    def to_json(self) -> dict[str, Any]:
        keys, sums = self.groups()
        content = np.diff(keys, prepend=0).astype("<i8").tobytes() + sums.astype("<f8").tobytes()
        packed = base64.b64encode(zlib.compress(content, 1)).decode()
        return {"dropped_bits": self.dropped_bits, "groups": packed}

    def add_json(self, stored: Mapping[str, Any]) -> None:
        stream = zlib.decompressobj()
        content = stream.decompress(base64.b64decode(stored["groups"]), 24 * self._capacity + 1)
        if not stream.eof or stored["dropped_bits"] not in range(64):
            raise ValueError("its scores are cut short or too many")
        columns = np.frombuffer(content, "<i8").reshape(3, -1)
        self.add_groups(np.cumsum(columns[0]), columns[1:].view("<f8"), int(stored["dropped_bits"]))


def _flip_negatives(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """Turns the bits of floats into integers in the same order, and back."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


class Totals:
    """What is known of a model's quality from some rows. Its memory does not grow with their number."""

    def __init__(self, model: Model, capacity: int = SHARED_SCORES) -> None:
        self._model, self._classes = model, len(model.encoding.classes)
        self.rows = 0
        self._sums = np.zeros(3)
        """Of the weights, the weighted losses and the weights of correct rows."""
        ranked = range(self._classes) if self._classes > 2 else [1]
        self._rankings = {label: _Ranking(max(_FEWEST_GROUPS, capacity // len(ranked))) for label in ranked}

    def add(self, batches: Iterable[Batch]) -> Self:
        for batch in batches:
            if batch.rows:
                weights = np.ones(batch.rows) if batch.weights is None else batch.weights
                losses, correct = (self._add_classes if self._classes else self._add_quantities)(
                    batch, weights
                )
                self.rows += batch.rows
                counted = weights > 0  # or an infinite loss without weight would make the sum undefined
                self._sums += np.array([weights.sum(), weights[counted] @ losses[counted], correct])
        return self

    def _add_classes(self, batch: Batch, weights: Floats) -> tuple[Floats, float]:
        scores = self._model.scores(batch.features, batch.offsets)
        logs = self._model.loss.log_probabilities(scores)
        # Probabilities round to 0 and 1, which would tie rows that the model tells apart.
        order = np.hstack([-scores, scores]) if self._classes == 2 else logs
        for label, ranking in self._rankings.items():
            member = batch.labels == label
            ranking.add(order[:, label], weights * member, weights * ~member)
        correct = weights[logs.argmax(axis=1) == batch.labels].sum()
        return -logs[np.arange(batch.rows), batch.labels], float(correct)

    def _add_quantities(self, batch: Batch, weights: Floats) -> tuple[Floats, float]:
        means = self._model.means(batch.features, batch.offsets)
        self._rankings[1].add(means, weights * batch.labels, weights)
        return self._model.deviances(batch), 0.0

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "rows": self.rows,
            "sums": [repr(value) for value in self._sums.tolist()],  # JSON has no infinity
            "rankings": [ranking.to_json() for ranking in self._rankings.values()],
        }

    def add_json(self, stored: Mapping[str, Any]) -> Self:
        """Adds what `to_json` gave for other rows and the same model."""
        try:
            if stored["format"] != FORMAT:
                raise ValueError(f"it has format {stored['format']!r}, and this nestgrad reads {FORMAT}")
            for ranking, part in zip(self._rankings.values(), stored["rankings"], strict=True):
                ranking.add_json(part)
            self._sums += np.array(stored["sums"], np.float64).reshape(3)
            self.rows += int(stored["rows"])
        except (KeyError, TypeError, ValueError, zlib.error) as error:
            raise ProtocolError(f"a validation result that cannot be read: {error}") from None
        return self

    def figures(self) -> Floats:
        """The rows and a few sums, in which two honest computations agree to within rounding."""
        figures: list[Any] = [[self.rows], self._sums]
        for ranking in self._rankings.values():
            sizes = np.arctan(ranking.scores()) + 2  # positive, so that nothing cancels
            figures += [ranking.groups()[1] @ sizes**power for power in range(3)]
        return np.concatenate(figures)

    def scores(self) -> dict[str, Any]:
        """Rows, and their weighted mean log loss, accuracy and AUC, or for quantities their mean deviance.

        With more than two classes, AUC is the mean of each class against the rest, and needs rows of every
        class. What is undefined is None.
        """
        weight, loss, correct = self._sums.tolist()
        mean_loss = loss / weight if weight and math.isfinite(loss) else None
        if not self._classes:
            return {"rows": self.rows, "deviance": mean_loss}
        areas = [area[0] for ranking in self._rankings.values() if (area := _area(ranking))]
        return {
            "rows": self.rows,
            "log_loss": mean_loss,
            "accuracy": correct / weight if weight else None,
            "auc": sum(areas) / len(areas) if len(areas) == len(self._rankings) else None,
        }

    def curves(self) -> list[dict[str, Any]]:
        """For the report: the calibration curve, and the ROC curve of each of the commonest classes."""
        if not self._classes:
            ranking = self._rankings[1]
            return [{"calibration": _calibration(ranking.scores(), *ranking.groups()[1])}]
        commonest = sorted(self._rankings, key=lambda label: -self._rankings[label].groups()[1][0].sum())
        curves = []
        for label in sorted(commonest[:_CURVES]):
            ranking = self._rankings[label]
            if area := _area(ranking):
                inside, outside = ranking.groups()[1]
                logs = ranking.scores()
                if self._classes == 2:
                    logs = self._model.loss.log_probabilities(logs[:, None])[:, 1]
                curves.append(
                    {
                        "class": str(self._model.encoding.classes[label]),
                        "auc": area[0],
                        "auc_error": area[1],
                        "roc": _roc(inside, outside),
                        "calibration": _calibration(np.exp(logs), inside, inside + outside),
                    }
                )
        return curves

    def summary(self) -> dict[str, Any]:
        """The entries of summary.json."""
        return {"validation": self.scores(), "validation_curves": self.curves()}


def totals_of(model: Model, batches: Iterable[Batch]) -> Totals:
    """For rows that are all read in this process."""
    return Totals(model, EXACT_SCORES).add(batches)


def evaluate(model: Model, batches: Iterable[Batch]) -> dict[str, Any]:
    return totals_of(model, batches).scores()


def _area(ranking: _Ranking) -> tuple[float, float] | None:
    """The AUC and the most that it can be off: pairs within one group count half, whatever their order."""
    inside, outside = ranking.groups()[1]
    if not inside.any() or not outside.any():
        return None
    inside, outside = inside / inside.sum(), outside / outside.sum()
    error = float(inside @ outside) / 2 if ranking.dropped_bits else 0.0
    return min(1.0, float(inside @ (np.cumsum(outside) - outside / 2))), error


def _roc(inside: Floats, outside: Floats) -> list[list[float]]:
    """False and true positive rates, at points that are evenly spread along the curve."""
    rates = np.stack([np.cumsum(np.append(0, part[::-1])) / part.sum() for part in (outside, inside)], axis=1)
    steps = np.floor(rates.sum(axis=1) / 2 * _ROC_POINTS)
    crossing = np.flatnonzero(np.diff(steps))
    # After a long step, as tied scores make, both its ends are corners.
    long = crossing[np.diff(steps)[crossing] > 1]
    points: list[list[float]] = rates[np.unique([0, *long, *crossing + 1, len(rates) - 1])].round(5).tolist()
    return points


def _calibration(predicted: Floats, observed_sums: Floats, weights: Floats) -> list[list[float]]:
    """The mean prediction and the mean outcome in bins of about equal weight, by ascending prediction."""
    known = np.isfinite(predicted) & (weights > 0)
    predicted, observed_sums, weights = predicted[known], observed_sums[known], weights[known]
    bins = ((np.cumsum(weights) - weights / 2) / weights.sum() * _CALIBRATION_BINS).astype(np.intp)
    sums = [np.bincount(bins, part).tolist() for part in (predicted * weights, observed_sums, weights)]
    return [[said / weight, seen / weight] for said, seen, weight in zip(*sums, strict=True) if weight]
