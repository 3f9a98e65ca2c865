"""Curvature for many levels: an exact solve in a coarse space, and the diagonal for the rest.

The levels of each text column add up to the intercept, which gives directions with hardly any curvature that
no diagonal can see. The coarse space holds them: it has the numbers, the most frequent levels, and the other
levels of each text column pooled into one direction. With several outputs it is a Kronecker product.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.messages import Query
from nestcore.queries.coarse import coarse_query

from ..algebra.quasi_newton import Solve
from .curvature import Mask
from .kronecker import Kronecker

_FREQUENT_LEVELS = 1000
"""Text columns that partly determine each other need about this many. Factoring them takes 50 ms."""


class TwoLevel(Kronecker):
    name, typical_rounds = "two-level", 30

    @property
    def width(self) -> int:
        groups = self.objective.rows.moments.level_groups
        return self.objective.shape[0] - max(0, sum(map(len, groups)) - len(groups) - _FREQUENT_LEVELS)

    @property
    def suits(self) -> bool:
        return self.width < self.objective.shape[0]

    @cached_property
    def _coarse(self) -> NDArray[np.intp]:
        """The coarse column of each row of θ. The pools come first, and the intercept last."""
        moments, width = self.objective.rows.moments, self.width
        pools = np.full(self.objective.shape[0], -1)
        for pool, group in enumerate(moments.level_groups):
            pools[group.start : group.stop] = pool
        # In single precision, so that ties do not depend on how the moments were added up.
        ranks = np.where(pools < 0, np.inf, np.append(np.abs(moments.mean), 1.0).astype(np.float32))
        alone = np.sort(np.argsort(-ranks, kind="stable")[: width - len(moments.level_groups)])
        pools[alone] = np.arange(len(moments.level_groups), width)
        return pools

    def query(self, effort: float) -> Query:
        return coarse_query(self.objective.shape, self._coarse[:-1], self.width)

    def _by_output(self, free: Mask) -> Solve:
        coarse, pools = self._coarse, len(self.objective.rows.moments.level_groups)

        def pooled(values: Floats) -> Floats:
            return np.array([np.bincount(coarse, column) for column in values.T], float).T

        # The free levels of a pool are taken for a random part of it.
        squares, ridges = self.sums.squares[:, None] * self.classes.diagonal(), self.ridge * free
        masses = pooled(squares * free)
        shares = masses * _inverse(pooled(squares))
        in_coarse = self._gram_solver(shares, masses * (1 - shares) + pooled(ridges))
        diagonal = (squares * free + ridges) * (coarse < pools)[:, None]
        by_level, by_pool = _inverse(diagonal), _inverse(pooled(diagonal))

        def solve(slopes: Floats) -> Floats:
            sums = pooled(slopes)
            # What the diagonal would do to a pool as a whole is left to the coarse solve.
            return np.asarray((in_coarse(sums) - sums * by_pool)[coarse] + slopes * by_level)

        return solve


def _inverse(values: Floats) -> Floats:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > np.finfo(float).tiny)
