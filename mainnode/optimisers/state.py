"""What an optimiser starts from, and what it ends with."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from nestcore.batch import Floats

if TYPE_CHECKING:
    from .objective import Point


@dataclass(frozen=True, eq=False)
class State:
    """All that an optimiser needs to carry on. Its arrays are never changed in place."""

    z: Floats
    """The standardised coefficients, unless `memory` holds x itself."""
    iteration: int = 0
    memory: dict[str, Floats] = field(default_factory=dict)


Save = Callable[[State], None]


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    ITERATIONS = enum.auto()
    SEPARATED = enum.auto()
    """No finite optimum exists."""
    ROUNDING = enum.auto()
    """Double precision allows no further progress."""
    UNCONFIRMED = enum.auto()
    """The gradient is small, but that proved nothing."""
    DIVERGED = enum.auto()


@dataclass(frozen=True, eq=False)
class Result:
    point: "Point"
    ending: Ending
    gap: float | None = None
    """How far the objective is above its minimum, at most."""
    runaway: Floats | None = None
    """The direction in which the coefficients could grow for ever."""
