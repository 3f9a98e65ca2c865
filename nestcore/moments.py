"""What the optimisers know of the rows before the first round, gathered batch by batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats
from nestcore.errors import ProtocolError
from nestcore.matrices import CodedMatrix, Codes

_PIECE_NUMBERS = 2**20
"""A dense batch is crossed four times, so it is taken in pieces that stay in the processor's last cache. On
smaller ones, threads would mostly wait for the interpreter."""
_MOST_CANCELLED = 16
"""Where the mean makes up more of the squares, as in a timestamp, it is taken out of each value first."""
_SCALARS = 10


class Moments:
    """Weighted means and variances, and ranges. Two of them merge into that of all their rows."""

    def __init__(self, features: int) -> None:
        self.rows = 0
        self.entries = 0
        """How many numbers are stored for the rows' features."""
        self.total_weight = 0.0
        self.heaviest_weight = 0.0
        self.class_weights: Floats = np.zeros(0)
        """The total weight of each class, up to the last one seen."""
        self.label_mean = 0.0
        """Of labels that are quantities."""
        self.offset_mean = 0.0
        self.level_groups: list[range] = []
        """The features of each text column. They come from the encoding, and are not sent with the rest."""
        self._columns: Floats = np.zeros((4, features))
        """The means, the weighted sums of squared distances from them, and the lowest and highest values."""
        self._levels: _LevelSums | None = None
        self._label_squares = self._offset_squares = 0.0

    @property
    def mean(self) -> Floats:
        return np.asarray(self._settled()[0])

    @property
    def variance(self) -> Floats:
        return np.asarray(self._settled()[1] / self.total_weight)

    @property
    def lowest(self) -> Floats:
        """No value lies outside this and `highest`. For sparse rows the range always includes zero."""
        return np.asarray(self._settled()[2])

    @property
    def highest(self) -> Floats:
        return np.asarray(self._settled()[3])

    @property
    def label_variance(self) -> float:
        return self._label_squares / self.total_weight

    @property
    def offset_variance(self) -> float:
        return self._offset_squares / self.total_weight

    def add(self, batch: Batch) -> None:
        weights = np.ones(batch.rows) if batch.weights is None else batch.weights
        if not weights.any():
            return
        part = Moments(0)
        part.rows, part.entries = batch.rows, batch.features.size
        part.total_weight, part.heaviest_weight = float(weights.sum()), float(weights.max())
        if batch.labels.dtype.kind == "f":
            part.label_mean = float(weights @ batch.labels) / part.total_weight
            part._label_squares = float(weights @ (batch.labels - part.label_mean) ** 2)
        else:
            part.class_weights = np.bincount(batch.labels, weights).astype(float)
        if batch.offsets is not None:
            part.offset_mean = float(weights @ batch.offsets) / part.total_weight
            part._offset_squares = float(weights @ (batch.offsets - part.offset_mean) ** 2)
        matrix, totals = batch.features, (self.total_weight, part.total_weight)
        if isinstance(matrix, CodedMatrix):
            self._add_texts(matrix.texts, weights)
            numbers = self._columns[:, matrix.number_features]
            _combine(numbers, _of_dense(matrix.numbers, batch.weights), *totals)
            self._columns[:, matrix.number_features] = numbers
        elif batch.is_sparse:
            entry_weights = np.repeat(weights, np.diff(matrix.indptr))
            found = _of_entries(matrix.shape[1], matrix.indices, matrix.data, entry_weights, totals[1])
            _combine(self._settled(), found, *totals)
        else:
            _combine(self._settled(), _of_dense(matrix, batch.weights), *totals)
        self._merge_scalars(part)

    def _add_texts(self, texts: Sequence[Codes], weights: Floats) -> None:
        plain = [text for text in texts if text.factors is None]
        spans, weight = [text.features for text in plain], float(weights.sum())
        if self._levels is None or self._levels.spans != spans:
            self._settled()
            self._levels = _LevelSums(spans, self.total_weight)
        self._levels.add(plain, weights)
        for text in texts:
            if text.factors is not None:
                found = _of_entries(len(text.features), text.codes, text.factors * 1.0, weights, weight)
                _combine(self._columns[:, text.span], found, self.total_weight, weight)

    def _settled(self) -> Floats:
        if levels := self._levels:
            self._levels = None
            levels.add_to(self._columns)
        return self._columns

    def merge(self, other: "Moments") -> None:
        """Take in the rows that `other` describes."""
        if other.total_weight:
            _combine(self._settled(), other._settled(), self.total_weight, other.total_weight)
            self._merge_scalars(other)

    def _merge_scalars(self, other: "Moments") -> None:
        share = other.total_weight / (self.total_weight + other.total_weight)
        label_shift, offset_shift = other.label_mean - self.label_mean, other.offset_mean - self.offset_mean
        self._label_squares += other._label_squares + label_shift**2 * (self.total_weight * share)
        self.label_mean += label_shift * share
        self._offset_squares += other._offset_squares + offset_shift**2 * (self.total_weight * share)
        self.offset_mean += offset_shift * share
        fewer, more = sorted([self.class_weights, other.class_weights], key=len)
        self.class_weights = more.copy()
        self.class_weights[: len(fewer)] += fewer
        self.rows += other.rows
        self.entries += other.entries
        self.total_weight += other.total_weight
        self.heaviest_weight = max(self.heaviest_weight, other.heaviest_weight)

    def to_array(self) -> Floats:
        """One flat array, which leaves out the columns that hold only zeros."""
        used = np.flatnonzero((self.lowest < 0) | (self.highest > 0))
        scalars = [len(self.mean), len(self.class_weights), self.total_weight, self.heaviest_weight]
        scalars += [self.rows, self.entries, self.label_mean, self._label_squares]
        scalars += [self.offset_mean, self._offset_squares]
        return np.concatenate([scalars, self.class_weights, used, *self._settled()[:, used]])

    @classmethod
    def from_array(cls, array: Floats) -> "Moments":
        try:
            features, classes, weight, heaviest, rows, entries, *of_labels = array[:_SCALARS].tolist()
            moments, end = cls(int(features)), _SCALARS + int(classes)
            moments.rows, moments.entries = int(rows), int(entries)
            moments.total_weight, moments.heaviest_weight = weight, heaviest
            moments.label_mean, moments._label_squares, moments.offset_mean, moments._offset_squares = (
                of_labels
            )
            moments.class_weights = array[_SCALARS:end].copy()
            columns = array[end:].reshape(5, -1)
            moments._columns[:, columns[0].astype(np.intp)] = columns[1:]
        except (ValueError, IndexError, OverflowError):
            raise ProtocolError("moments that do not fit together") from None
        return moments


class _LevelSums:
    """The weight of each level, so that a batch costs no pass over all levels, which may be millions."""

    def __init__(self, spans: list[range], weight_before: float) -> None:
        self.spans, self._weight_before = spans, weight_before
        self._sums = [np.zeros(len(span)) for span in spans]
        self._seen = [np.zeros(len(span), np.bool_) for span in spans]
        """In rows without weight."""

    def add(self, texts: Sequence[Codes], weights: Floats) -> None:
        weightless = np.flatnonzero(weights == 0)
        for text, sums, seen in zip(texts, self._sums, self._seen, strict=True):
            np.add.at(sums, text.codes.astype(np.intp), weights)
            seen[text.codes[weightless]] = True

    def add_to(self, columns: Floats) -> None:
        for span, sums, seen in zip(self.spans, self._sums, self._seen, strict=True):
            seen |= sums > 0
            shares = sums / (weight := float(sums.sum()))
            found = np.array([shares, sums * (1 - shares), seen & (seen.sum() == 1), seen])
            _combine(columns[:, span.start : span.stop], found, self._weight_before, weight)


def _combine(columns: Floats, other: Floats, weight: float, other_weight: float) -> None:
    """Makes `columns` describe the other's rows too."""
    if not weight:
        columns[:] = other
        return
    share, shift = other_weight / (weight + other_weight), other[0] - columns[0]
    columns[0] += shift * share
    columns[1] += other[1] + shift**2 * (weight * share)
    np.minimum(columns[2], other[2], out=columns[2])
    np.maximum(columns[3], other[3], out=columns[3])


def _of_dense(matrix: Floats, weights: Floats | None) -> Floats:
    found, step = np.empty((4, matrix.shape[1])), max(1, _PIECE_NUMBERS // len(matrix))
    each = np.ones(len(matrix)) if weights is None else weights
    total = each.sum()
    for start in range(0, matrix.shape[1], step):
        piece, own = matrix[:, start : start + step], found[:, start : start + step]
        own[0], own[2], own[3] = (each @ piece) / total, piece.min(axis=0), piece.max(axis=0)
        of_mean = total * own[0] ** 2
        own[1] = _squares(piece, weights) - of_mean
        if (of_mean > _MOST_CANCELLED * own[1]).any():
            own[1] = _squares(piece - own[0], weights)
    return found


def _squares(matrix: Floats, weights: Floats | None) -> Any:
    if weights is not None:
        return weights @ np.square(matrix)
    is_by_columns = matrix.strides[0] < matrix.strides[1]
    return np.vecdot(matrix.T, matrix.T) if is_by_columns else np.einsum("ij,ij->j", matrix, matrix)


def _of_entries(width: int, places: NDArray[Any], values: Floats, weights: Floats, total: float) -> Floats:
    """Of columns that are zero but for these entries, each of which has its row's weight."""
    found, places = np.zeros((4, width)), places.astype(np.intp)
    mean = found[0] = np.bincount(places, weights * values, width) / total
    weight_of_zeros = total - np.bincount(places, weights, width)
    weight_of_zeros[weight_of_zeros <= 1e-12 * total] = 0.0
    found[1] = np.bincount(places, weights * (values - mean[places]) ** 2, width) + weight_of_zeros * mean**2
    np.minimum.at(found[2], places, values)
    np.maximum.at(found[3], places, values)
    return found
