"""What Newton's method needs of the Hessian, whether that is formed or only multiplied by."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from nestcore.batch import Floats

from .objective import Objective, Point

NO_SLOPE = 1e-200
"""A slope may underflow a little later than its curvature."""
SAFE_MOVE = 0.5
"""If the exact Newton step would move no row's predictor further than this, an optimum exists, and the
quadratic model tells how far away it is: the slopes that the step predicts for the rows are then slopes that
the loss can have, and so a feasible point of the dual problem. A small predicted decrease alone proves
nothing, since one outlier can supply all the curvature and lose it a step later."""


@dataclass(frozen=True, eq=False)
class Step:
    direction: Floats
    decrease: float
    """That the quadratic model predicts."""
    move: float
    """The most by which one column moves a row's predictor."""
    gap: float
    """A bound on how far the objective is above its minimum. Infinite where none can be given."""
    runaway: Floats | None = None
    """A direction in which the rows differ, but in which all curvature has vanished."""
    path: Callable[[float], Floats] | None = None
    """The x for a share of the step, if that is not on a straight line."""


class Curvature(ABC):
    rough = False
    """Whether steps are solved only as far as it takes to bound the gap."""

    @abstractmethod
    def evaluate(self, x: Floats, fresh: bool) -> Point:
        """One round, which if `fresh` also fetches the curvature there."""

    def arrive(self, before: Point | None, point: Point) -> None:  # noqa: B027
        """The optimiser has moved to the point that was evaluated last."""

    def knows(self, point: Point) -> bool:
        """Whether `step` can be called without evaluating this point again."""
        return not point.mixing

    @abstractmethod
    def step(self, point: Point, wanted_gap: float) -> Step: ...

    def wants_refresh(self, point: Point, step: Step, progress: float, finishing: bool) -> bool:
        """`progress` is this step's decrease over that of the one before."""
        return True

    def sharpen(self, point: Point) -> bool:
        """Called when steps lead nowhere. Whether a fresh round at this point would tell more."""
        return False

    def to_memory(self) -> dict[str, Floats]:
        return {}


def l1_damping(objective: Objective, height: float) -> float:
    """Curvature to add under an L1 term, whose model may otherwise have no minimum.

    No coefficient at the optimum exceeds height/l1, so this much hides next to nothing.
    """
    return 1e-3 * objective.l1**2 / height
