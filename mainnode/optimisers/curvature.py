"""What the loop needs of a kind of curvature, and the quasi-Newton step that all kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from nestcore.batch import Floats
from nestcore.messages import GRADIENT, Query

from .mixing import UNMIXED, Mixing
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

Solve = Callable[[Floats], Floats]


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


@dataclass(frozen=True, eq=False)
class Request:
    """What to ask at the next point."""

    query: Query = GRADIENT
    mixing: Mixing = UNMIXED
    share: float = 1.0


class Curvature(ABC):
    """An estimate of the Hessian. Without a measurement it can only say what to ask for."""

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether it is the Hessian itself, but for sampling and age."""
    typical_rounds: ClassVar[int]

    def __init__(self, objective: Objective, mixing: Mixing, measurement: Measurement | None = None) -> None:
        self.objective, self.mixing, self.measurement = objective, mixing, measurement

    @classmethod
    @abstractmethod
    def nanoseconds(cls, objective: Objective) -> float:
        """To measure and factor it once, on one core. Infinite where it does not suit the data."""

    @classmethod
    def cost(cls, objective: Objective) -> float:
        """The same in rounds."""
        return cls.nanoseconds(objective) / round_nanoseconds(objective)

    @abstractmethod
    def request(self, effort: float) -> Request:
        """For the next measurement. `effort` multiplies the usual number of rows in a sample."""

    @abstractmethod
    def step(self, point: Point, pairs: Sequence[Pair]) -> Step:
        """The quasi-Newton step, which takes no round."""

    @abstractmethod
    def newton_step(self, point: Point, pairs: Sequence[Pair], goal: Goal) -> Step:
        """A step that also bounds the gap, once that is small. It may take rounds."""


def round_nanoseconds(objective: Objective) -> float:
    """Of a gradient. Like all such constants these are rough, and only their ratios matter."""
    moments, outputs = objective.rows.moments, objective.shape[1]
    is_dense = moments.entries >= moments.rows * len(moments.mean)
    return (
        _ROUND_NS
        + 15 * moments.rows * outputs
        + moments.entries * (0.5 + outputs / 10 if is_dense else 2 * outputs)
    )


def gram_nanoseconds(objective: Objective, rows: float, outputs: int = 1, width: int = 0) -> float:
    """To sum, send and factor a matrix with a row for each output of each column, or of `width` columns."""
    moments, size = objective.rows.moments, (width or objective.shape[0]) * outputs
    by_entry = 2 * ((1 + moments.entries / moments.rows) * outputs) ** 2
    return rows * min(by_entry, 4 * size + size**2 / 50) + 40 * size**2 + size**3 / 30


def l1_damping(objective: Objective, height: float) -> float:
    """Curvature to add under an L1 term, whose model may otherwise have no minimum."""
    return objective.l1 and _HIDDEN_BY_DAMPING * objective.l1**2 / max(height, NO_SLOPE)


def quasi_newton(gradient: Floats, steps: Sequence[Floats], turns: Sequence[Floats], solve: Solve) -> Floats:
    """L-BFGS's two-loop recursion on flat vectors. `solve` divides by the first matrix."""
    pairs = [(s, turn, bend) for s, turn in zip(steps, turns, strict=True) if (bend := s @ turn) > NO_SLOPE]
    direction, shares = -gradient, []
    for step, turn, bend in reversed(pairs):
        shares.append(step @ direction / bend)
        direction -= shares[-1] * turn
    direction = solve(direction)
    if pairs:  # the latest pair shows how much the curvature has changed as a whole
        _, turn, bend = pairs[-1]
        direction *= bend / (turn @ solve(turn) or bend)
    for step, turn, bend in pairs:
        direction += (shares.pop() - turn @ direction / bend) * step
    return direction
