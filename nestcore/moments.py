"""What the optimisers know of the rows before the first round, gathered batch by batch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Batch, Floats, Matrix
from nestcore.errors import ProtocolError
from nestcore.matrices import CodedMatrix
from nestcore.matrices.base import Positions

_PIECE_NUMBERS = 64 * 1024
"""A dense batch is crossed five times, so it is taken in pieces that stay in the processor's cache."""
_SCALARS = 10


class Moments:
    """Weighted means and variances, and ranges. Two of them merge into that of all their rows."""

    def __init__(self, features: int) -> None:
        self.rows = 0
        self.entries = 0
        """How many numbers are stored for the rows' features."""
        self.total_weight = 0.0
        self.heaviest_weight = 0.0
        self.mean: Floats = np.zeros(features)
        self.lowest: Floats = np.full(features, np.inf)
        self.highest: Floats = np.full(features, -np.inf)
        """No value lies outside these two. For sparse rows the range always includes zero."""
        self.class_weights: Floats = np.zeros(0)
        """The total weight of each class, up to the last one seen."""
        self.label_mean = 0.0
        """Of labels that are quantities."""
        self.offset_mean = 0.0
        self.level_groups: list[range] = []
        """The features of each text column. They come from the encoding, and are not sent with the rest."""
        self._squares: Floats = np.zeros(features)
        """The weighted sum of squared distances from the mean."""
        self._label_squares = self._offset_squares = 0.0

    @property
    def variance(self) -> Floats:
        return self._squares / self.total_weight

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
        part = Moments(len(self.mean))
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
        # Squares are of distances from the batch's own mean: raw ones would drown a timestamp.
        if isinstance(batch.features, CodedMatrix):
            part._measure_coded(batch.features, weights, batch.weights is None)
        elif batch.is_sparse:
            part._measure_sparse(batch.features, weights)
        else:
            part._measure_dense(batch.features, weights, batch.weights is None)
        self.merge(part)

    def _measure_dense(
        self, matrix: Floats, weights: Floats, all_ones: bool, features: Positions | None = None
    ) -> None:
        step = max(8, _PIECE_NUMBERS // len(matrix))
        for start in range(0, matrix.shape[1], step):
            own = slice(start, start + step)
            piece, columns = matrix[:, own], own if features is None else features[own]
            mean = self.mean[columns] = (weights @ piece) / self.total_weight
            self.lowest[columns], self.highest[columns] = piece.min(axis=0), piece.max(axis=0)
            distances = piece - mean
            if all_ones:
                self._squares[columns] = np.vecdot(distances.T, distances.T)
            else:
                self._squares[columns] = weights @ np.square(distances, out=distances)

    def _measure_coded(self, matrix: CodedMatrix, weights: Floats, all_ones: bool) -> None:
        for text in matrix.texts:
            if text.factors is not None:
                self._measure_entries(text.span, text.codes, text.factors.astype(np.float64), weights)
                continue
            counts = np.bincount(text.codes, minlength=len(text.features))
            sums = counts if all_ones else np.bincount(text.codes, weights, len(text.features))
            shares = self.mean[text.span] = sums / sums.sum()
            self._squares[text.span] = sums * (1 - shares)
            self.lowest[text.span], self.highest[text.span] = counts == len(weights), counts > 0
        self._measure_dense(matrix.numbers, weights, all_ones, matrix.number_features)

    def _measure_sparse(self, matrix: Matrix, weights: Floats) -> None:
        entry_weights = np.repeat(weights, np.diff(matrix.indptr))
        self._measure_entries(slice(0, len(self.mean)), matrix.indices, matrix.data, entry_weights)

    def _measure_entries(
        self, span: slice, places: NDArray[Any], values: Floats, entry_weights: Floats
    ) -> None:
        """Of features that are zero but for these entries."""
        columns, width, weight = places.astype(np.intp), span.stop - span.start, self.total_weight
        mean = self.mean[span] = np.bincount(columns, entry_weights * values, width) / weight
        stored = np.bincount(columns, entry_weights * (values - mean[columns]) ** 2, width)
        weight_of_zeros = weight - np.bincount(columns, entry_weights, width)
        weight_of_zeros[weight_of_zeros <= 1e-12 * weight] = 0.0
        self._squares[span] = stored + weight_of_zeros * mean**2
        self.lowest[span] = self.highest[span] = 0.0
        np.minimum.at(self.lowest[span], columns, values)
        np.maximum.at(self.highest[span], columns, values)

    def merge(self, other: "Moments") -> None:
        """Take in the rows that `other` describes."""
        if not other.total_weight:
            return
        share = other.total_weight / (self.total_weight + other.total_weight)
        shift, label_shift = other.mean - self.mean, other.label_mean - self.label_mean
        self._squares += other._squares + shift**2 * (self.total_weight * share)
        self._label_squares += other._label_squares + label_shift**2 * (self.total_weight * share)
        self.mean += shift * share
        self.label_mean += label_shift * share
        offset_shift = other.offset_mean - self.offset_mean
        self._offset_squares += other._offset_squares + offset_shift**2 * (self.total_weight * share)
        self.offset_mean += offset_shift * share
        np.minimum(self.lowest, other.lowest, out=self.lowest)
        np.maximum(self.highest, other.highest, out=self.highest)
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
        columns = [values[used] for values in (self.mean, self._squares, self.lowest, self.highest)]
        return np.concatenate([scalars, self.class_weights, used, *columns])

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
            used, *columns = array[end:].reshape(5, -1)
            if weight:
                moments.lowest[:] = moments.highest[:] = 0.0
            targets = moments.mean, moments._squares, moments.lowest, moments.highest
            for target, values in zip(targets, columns, strict=True):
                target[used.astype(np.intp)] = values
        except (ValueError, IndexError, OverflowError):
            raise ProtocolError("moments that do not fit together") from None
        return moments
