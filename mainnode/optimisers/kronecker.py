"""Curvature for many classes: the Gram matrix of the columns ⊗ the mean curvature between the classes.

Along each eigenvector of the second factor the model is that of one output, and one decomposition of the
first serves them all.
"""

import math

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import Query
from nestcore.queries.coarse import CoarseSums, coarse_query

from ..algebra.quasi_newton import Solve, conjugate_gradients
from ..algebra.whitening import whiten
from .curvature import EIGEN_PER_NS, Mask
from .diagonal import Approximate
from .state import Measurement

_MOST_COLUMNS = 2500
"""An eigendecomposition of this many takes seconds."""
_MOST_WEAKNESS = 1e10
"""A column that would magnify rounding more than this is divided by its diagonal entry alone."""


class Kronecker(Approximate):
    name, typical_rounds = "kronecker", 45
    _latest: tuple[Mask, Solve] | None = None

    @property
    def width(self) -> int:
        """Of the Gram matrix, with the intercept."""
        return self.objective.shape[0]

    @property
    def suits(self) -> bool:
        return self.objective.shape[1] > 1

    def nanoseconds(self) -> float:
        objective, width, outputs = self.objective, self.width, self.objective.shape[1]
        if max(width, outputs) > _MOST_COLUMNS or not self.suits:
            return math.inf
        decomposing = (outputs > 1) * width**3 / EIGEN_PER_NS
        return self.gram_nanoseconds(objective.rows.moments.rows, 1, width) + decomposing

    def query(self, effort: float) -> Query:
        return coarse_query(self.objective.shape)

    def adopt(self, measurement: Measurement) -> None:
        objective, self.measurement = self.objective, measurement
        self.sums = CoarseSums.from_sums(measurement.sums / objective.weight, objective.shape, self.width)
        # The kinks of an L1 term bend the objective on the scale of a whole coefficient as a ridge would.
        self.ridge = objective.penalised * (objective.l2 + objective.l1 * objective.ranges / objective.unit)
        self.classes = self.sums.classes / (np.trace(self.sums.classes) or 1.0)
        self._turn, self._latest = np.eye(len(self.classes)), None
        if len(self.classes) > 1 and not objective.l1:  # which tells the classes apart
            # A shift of all classes has neither curvature nor slope, so any strength will do for it.
            strengths, self._turn = np.linalg.eigh(self.classes + 1 / len(self.classes) ** 2)
            self.classes = np.diag(strengths)
        np.fill_diagonal(self.classes, np.maximum(self.classes.diagonal(), 1 / _MOST_WEAKNESS))

    def solver(self, free: Mask) -> Solve:
        if not (self._latest and np.array_equal(self._latest[0], free)):
            self._latest = free, self._by_output(free)
        solve = self._latest[1]
        return lambda slopes: solve(slopes @ self._turn) @ self._turn.T * free

    def _by_output(self, free: Mask) -> Solve:
        return self._gram_solver(free.astype(float), free * self.ridge)

    def _gram_solver(self, shares: Floats, ridges: Floats) -> Solve:
        """Divides by the product, scaled on both sides by each coefficient's share, plus its ridge."""
        gram, strengths, share, ridge = self.sums.gram, self.classes.diagonal(), shares.max(1), ridges.max(1)
        matrix = strengths.mean() * gram * share * share[:, None] + np.diag(ridge)
        root, weak = (whitening := whiten(matrix, _MOST_WEAKNESS, first=1)).matrix, whitening.weak
        root[weak, weak] = matrix[weak, weak] ** -0.5
        if len(strengths) == 1:
            return lambda slopes: root.T @ (root @ slopes)
        of_ridge, turn = np.linalg.eigh(root * ridge @ root.T)
        root, of_ridge, free = turn.T @ root, of_ridge.clip(0.0, 1.0)[:, None], shares + ridges > 0
        curvatures = of_ridge + (1 - of_ridge) * strengths / strengths.mean()

        def divide(slopes: Floats) -> Floats:
            return np.asarray(root.T @ (root @ slopes / curvatures) * free)

        def times(step: Floats) -> Floats:
            return np.asarray(gram @ (shares * step) @ self.classes * shares + ridges * step)

        # An L1 term frees other columns in each class, and what is left of the product is none.
        return (lambda slopes: conjugate_gradients(times, divide, slopes)) if self.objective.l1 else divide
