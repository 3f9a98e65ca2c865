"""The component codes B_σ: cyclic gradient codes, any n−σ of whose rows span the all-ones vector."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from nestcore.batch import Floats

_EPSILON = float(np.finfo(np.float64).eps)


def error_limit(workers: int) -> float:
    """The most by which a decode may misweigh a shard: a hundredth of the error promised for the gradient."""
    return 1e-11 if workers <= 32 else 1e-9


class ComponentCode:
    """B_σ for n workers. Row i has support i…i+σ (mod n) and unit length."""

    def __init__(self, workers: int, layer: int, seed: int) -> None:
        self.workers, self.layer = workers, layer
        self._support = (np.arange(workers)[:, None] + np.arange(layer + 1)) % workers
        self.rows = np.ones((workers, layer + 1))
        """The nonzero entries of each row, in the order of that slot's tasks."""
        if layer:
            # Every row is put in the null space of H, which has dimension n−σ and contains the ones.
            check = np.random.default_rng([seed, workers, layer]).standard_normal((layer, workers))
            check -= check.mean(axis=1, keepdims=True)
            for slot, support in enumerate(self._support):
                self.rows[slot, 1:] = np.linalg.solve(check[:, support[1:]], -check[:, slot])
            self.rows /= np.linalg.norm(self.rows, axis=1, keepdims=True)

    @cached_property
    def matrix(self) -> Floats:
        matrix = np.zeros((self.workers, self.workers))
        np.put_along_axis(matrix, self._support, self.rows, axis=1)
        return matrix

    @cached_property
    def _factors(self) -> tuple[Floats, Floats, Floats]:
        """B's pseudo-inverse, one solution a₀ of aB = 1, and a basis N of B's left null space."""
        left, values, right = np.linalg.svd(self.matrix)
        rank = self.workers - self.layer
        inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
        return inverse, inverse.sum(axis=0), left[:, rank:].T.copy()

    def decoding_vector(self, responders: Collection[int]) -> Floats | None:
        """The a with aB = 1 that is zero outside `responders`, of whom there are at least n−σ.

        None if rounding would let it misweigh a shard by more than `error_limit`.
        """
        if not self.layer:
            return np.ones(self.workers)
        inverse, solution, null = self._factors
        stragglers = [slot for slot in range(self.workers) if slot not in responders]
        vector = solution.copy()
        for _ in range(3):
            if stragglers:
                # With responders to spare, the shortest correction keeps the vector short, too.
                vector -= np.linalg.lstsq(null[:, stragglers].T, vector[stragglers])[0] @ null
                vector[stragglers] = 0.0
            residual = 1.0 - vector @ self.matrix
            # A long vector also magnifies the rounding in what the workers send.
            rounding = _EPSILON * (np.abs(vector) @ np.abs(self.matrix))
            if (np.abs(residual) + rounding).max() <= error_limit(self.workers):
                return vector
            vector += residual @ inverse
        return None
