"""All that an optimiser needs to carry on. A checkpoint stores it by these names. No array is changed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from nestcore.batch import Floats

from ..algebra.mixing import UNMIXED, Mixing


@dataclass(frozen=True, eq=False)
class Sums:
    """The mean loss at a point, and its gradient. Like all sums here they hold for any penalty."""

    loss: float
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a query about curvature summed beyond the gradient, where, and over which share of the rows."""

    kind: str
    sums: Floats
    x: Floats
    objective: float
    share: float


@dataclass(frozen=True, eq=False)
class Pair:
    """A step, and the change of the loss's gradient along it."""

    step: Floats
    turn: Floats


@dataclass(frozen=True)
class LoopState:
    proving: bool = False
    """Whether quasi-Newton steps have done what they can, so that Newton's own have taken over."""
    age: int = 0
    """The steps since the curvature was measured."""
    length: float = 1.0
    """At which to try the next step first."""
    last_decrease: float = math.inf
    least_objective: float = math.inf
    least_decrease: float = math.inf
    stalls: int = 0
    """The steps in a row that have improved on neither of those two."""
    probed_loss: float = math.inf
    """When complete separation was last ruled out."""


@dataclass(frozen=True, eq=False)
class Plateau:
    """The point from which the optimiser leapt, to test for separation."""

    x: Floats
    objective: float


@dataclass(frozen=True, eq=False)
class Descent:
    """Of `gd` and `nesterov`. The vectors are flat, and standardised unless there is a learning rate."""

    z: Floats
    lookahead: Floats | None = None
    momentum: float = 1.0
    step: float = 0.0
    last_z: Floats | None = None
    last_gradient: Floats | None = None
    doubted: float = math.inf
    """The size of the gradient when the curvature last denied that the optimum was near."""


@dataclass(frozen=True, eq=False)
class State:
    iteration: int = 0
    x: Floats | None = None
    mixing: Mixing = UNMIXED
    sums: Sums | None = None
    measurement: Measurement | None = None
    pairs: tuple[Pair, ...] = ()
    progress: LoopState = field(default_factory=LoopState)
    plateau: Plateau | None = None
    descent: Descent | None = None

    @property
    def has_begun(self) -> bool:
        return self.x is not None or self.descent is not None

    def distrusted(self) -> "State":
        """The same point without anything that was summed, so that a verdict rests on fresh sums alone."""
        descent = self.descent and replace(self.descent, doubted=math.inf)
        progress = LoopState(self.progress.proving)
        return State(self.iteration, self.x, self.mixing, progress=progress, descent=descent)


Save = Callable[[State], None]
