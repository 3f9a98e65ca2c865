"""Curvature for many classes: the Gram matrix of the columns ⊗ the mean curvature between the classes.

Along each eigenvector of the second factor the model is that of one output, and one decomposition of the
first serves them all. An L1 term frees other columns in each class, so then each class is factored alone.
"""

import math

import numpy as np

from nestcore.batch import Floats
from nestcore.queries.coarse import CoarseSums, coarse_query

from ..whitening import whiten
from .conjugate import Mask
from .curvature import Request, Solve, gram_nanoseconds
from .diagonal import Approximate
from .mixing import Mixing
from .objective import Objective
from .state import Measurement

MOST_COLUMNS = 2500
"""An eigendecomposition of this many takes seconds."""
_MOST_FACTOR_ENTRIES = 2**24
"""128 MB for the factors of all classes."""
_MOST_WEAKNESS = 1e10
"""A column that would magnify rounding more than this is divided by its diagonal entry alone."""


class Kronecker(Approximate):
    name, typical_rounds = "kronecker", 45

    def __init__(self, objective: Objective, mixing: Mixing, measurement: Measurement | None = None) -> None:
        super().__init__(objective, mixing, measurement)
        # The kinks of an L1 term bend the objective on the scale of a whole coefficient as a ridge would.
        self.ridge = objective.l2 + objective.l1 * objective.ranges / objective.unit
        self.ridge[-1] = 0.0
        self._latest: tuple[Mask, Solve] | None = None
        if measurement:
            self.sums = CoarseSums.from_sums(
                measurement.sums / objective.weight, objective.shape, self.width(objective)
            )

    @classmethod
    def width(cls, objective: Objective) -> int:
        """Of the Gram matrix, with the intercept."""
        return objective.shape[0]

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        return objective.shape[1] > 1

    @classmethod
    def nanoseconds(cls, objective: Objective) -> float:
        width, outputs = cls.width(objective), objective.shape[1]
        is_large = max(width, outputs) > MOST_COLUMNS or (
            objective.l1 and outputs * width**2 > _MOST_FACTOR_ENTRIES
        )
        if is_large or not cls.suits(objective):
            return math.inf
        return (
            gram_nanoseconds(objective, objective.rows.moments.rows, width=width)
            + (outputs > 1) * width**3 / 5
        )

    def request(self, effort: float) -> Request:
        return Request(coarse_query(self.objective.shape))

    def solver(self, free: Mask) -> Solve:
        if self._latest is None or not np.array_equal(self._latest[0], free):
            classes = self.sums.classes / (np.trace(self.sums.classes) or 1.0)
            if self.objective.l1 or len(classes) == 1:
                strengths, turn = np.diag(classes), np.eye(len(classes))
            else:  # a shift of all classes has no curvature and no slope, so any strength will do for it
                strengths, turn = np.linalg.eigh(classes + 1 / len(classes) ** 2)
            solve = self._by_output(np.maximum(strengths, 1 / _MOST_WEAKNESS), free)
            self._latest = free.copy(), lambda slopes: solve(slopes @ turn) @ turn.T
        return self._latest[1]

    def _by_output(self, strengths: Floats, free: Mask) -> Solve:
        return gram_solver(self.sums.gram, strengths, free * 1.0, free * self.ridge[:, None])


def gram_solver(gram: Floats, strengths: Floats, shares: Floats, ridges: Floats) -> Solve:
    """Divides each output's column by strength·S·gram·S + R, for its diagonal S of shares and R of ridges."""

    def factor(output: int, strength: float) -> Floats:
        matrix = strength * gram * shares[:, output] * shares[:, output, None]
        matrix.flat[:: len(gram) + 1] += ridges[:, output]
        whitening = whiten(matrix, _MOST_WEAKNESS, first=1)
        whitening.matrix[whitening.weak, whitening.weak] = np.diag(matrix)[whitening.weak] ** -0.5
        return whitening.matrix

    if len(strengths) == 1 or (shares != shares[:, :1]).any() or (ridges != ridges[:, :1]).any():
        roots = [factor(output, strength) for output, strength in enumerate(strengths)]
        return lambda slopes: (
            np.array([root @ own @ root for root, own in zip(roots, slopes.T, strict=True)]).T
        )
    root = factor(0, strengths.mean())
    of_ridge, turn = np.linalg.eigh(root * ridges[:, 0] @ root.T)
    root, of_ridge = turn.T @ root, of_ridge.clip(0.0, 1.0)[:, None]
    curvatures = of_ridge + (1 - of_ridge) * strengths / strengths.mean()
    return lambda slopes: root.T @ (root @ slopes / curvatures)
