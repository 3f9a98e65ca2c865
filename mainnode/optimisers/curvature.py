"""What the loop needs of a kind of curvature."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.messages import GRADIENT, Query

from ..algebra.mixing import UNMIXED, Mixing
from .objective import Objective, Point
from .state import Measurement, Pair
from .verdict import Goal

NO_SLOPE = 1e-200
"""A slope may underflow a little later than its curvature."""
SAFE_MOVE = 0.5
"""If the exact Newton step would move no row further than this, an optimum exists, and the quadratic model
tells how far away it is: the slopes that the step predicts for the rows are then slopes that the loss can
have, and so a feasible point of the dual problem. A small predicted decrease alone proves nothing, since one
outlier can supply all the curvature and lose it a step later."""
_HIDDEN_BY_DAMPING = 1e-3
"""No coefficient at the optimum exceeds objective/l1, so this share of l1²/objective hides little."""
_ROUND_NS = 2e7
"""What a round costs beyond its arithmetic: messages, and the chance that a worker straggles."""
_DENSE_ENTRY_NS, _DENSE_OUTPUT_NS, _SPARSE_ENTRY_NS, _LOSS_NS, _COPY_NS, _SEND_NS = 0.5, 0.1, 2, 15, 4, 40
_BLAS_PER_NS, _CHOLESKY_PER_NS, EIGEN_PER_NS = 50, 30, 5
"""Rough costs of one number, and rates of arithmetic, on one core. Only their ratios matter."""
_MEASUREMENTS_PER_FIT = 3
"""At the start, on the way and near the end."""

Mask: TypeAlias = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Step:
    direction: Floats
    decrease: float
    """That the quadratic model predicts."""
    move: float
    """The most by which one column moves a row. See `Objective.rate`."""
    gap: float = float("inf")
    """A proven bound on how far the objective is above its minimum."""
    runaway: Floats | None = None
    """A direction in which the rows differ, but in which all curvature has vanished."""
    path: Callable[[float], Floats] | None = None
    """The x for a share of the step, if that is not on a straight line."""


class Curvature(ABC):
    """An estimate of the Hessian. It can give a step once it has adopted the answer to its query."""

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether it is the Hessian itself, but for sampling and age."""
    typical_rounds: ClassVar[int]

    def __init__(self, objective: Objective, mixing: Mixing = UNMIXED) -> None:
        self.objective, self.is_refused = objective, False
        self.mixing = self.next_mixing = mixing if self.exact else UNMIXED
        self.measurement: Measurement | None = None
        moments, outputs = objective.rows.moments, objective.shape[1]
        self._entries = 1 + moments.entries / moments.rows
        is_dense = self._entries >= objective.shape[0]
        per_entry = _DENSE_ENTRY_NS + outputs * _DENSE_OUTPUT_NS if is_dense else _SPARSE_ENTRY_NS * outputs
        self.round_nanoseconds = _ROUND_NS + moments.rows * (_LOSS_NS * outputs + self._entries * per_entry)
        """Of a gradient, on one core."""

    def gram_nanoseconds(self, rows: float, outputs: int, width: int) -> float:
        """To sum, send and factor a matrix over the outputs of this many columns."""
        size, by_entry = width * outputs, _SPARSE_ENTRY_NS * (self._entries * outputs) ** 2
        by_blas = _COPY_NS * size + size**2 / _BLAS_PER_NS
        return rows * min(by_entry, by_blas) + _SEND_NS * size**2 + size**3 / _CHOLESKY_PER_NS

    def nanoseconds(self) -> float:
        """To measure it once. Infinite where it does not suit the data."""
        return 0.0

    @cached_property
    def cost(self) -> float:
        """The same in rounds."""
        return self.nanoseconds() / self.round_nanoseconds

    @property
    def fit_cost(self) -> float:
        return self.typical_rounds + _MEASUREMENTS_PER_FIT * self.cost

    def query(self, effort: float) -> Query:
        """`effort` multiplies the usual number of rows in a sample."""
        return GRADIENT

    def would_gain_by(self, query: Query) -> bool:
        """Whether its answer would be better than the last even at the same point."""
        share = self.measurement.share if self.measurement else 1.0
        return query.options.get("sample", 1.0) > share or self.next_mixing is not self.mixing

    def adopt(self, measurement: Measurement) -> None:
        self.measurement = measurement

    @abstractmethod
    def newton_step(self, point: Point, pairs: Sequence[Pair], goal: Goal) -> Step:
        """A step that also bounds the gap, once that is small. It may take rounds."""

    @abstractmethod
    def step(self, point: Point, pairs: Sequence[Pair]) -> Step:
        """The quasi-Newton step, which takes no round."""


def l1_damping(objective: Objective, height: float) -> float:
    """Curvature to add under an L1 term, whose model may otherwise have no minimum."""
    return objective.l1 and _HIDDEN_BY_DAMPING * objective.l1**2 / max(height, NO_SLOPE)
