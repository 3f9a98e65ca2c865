"""Each feature's weighted mean and variance, gathered batch by batch for the preconditioner."""

import numpy as np

from nestcore.batch import Batch, Floats


class Moments:
    def __init__(self, features: int) -> None:
        self.total_weight = 0.0
        self.mean: Floats = np.zeros(features)
        self._squares: Floats = np.zeros(features)
        """The weighted sum of squared distances from the mean."""

    @property
    def variance(self) -> Floats:
        return self._squares / self.total_weight

    def add(self, batch: Batch) -> None:
        weights = np.ones(batch.rows) if batch.weights is None else batch.weights
        weight = float(weights.sum())
        if not weight:
            return
        matrix = batch.features
        mean = (weights @ matrix) / weight
        # Distances from the batch's own mean: raw squares would drown a column such as a timestamp.
        if batch.is_sparse:
            columns, entry_weights = matrix.indices, np.repeat(weights, np.diff(matrix.indptr))
            stored = np.bincount(columns, entry_weights * (matrix.data - mean[columns]) ** 2, len(mean))
            weight_of_zeros = weight - np.bincount(columns, entry_weights, len(mean))
            squares = stored + np.where(weight_of_zeros > 1e-12 * weight, weight_of_zeros, 0.0) * mean**2
        else:
            distances = matrix - mean
            squares = weights @ np.square(distances, out=distances)
        shift, share = mean - self.mean, weight / (self.total_weight + weight)
        self._squares += squares + shift**2 * (self.total_weight * share)
        self.mean += shift * share
        self.total_weight += weight
