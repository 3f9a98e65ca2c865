"""The cost rule: which kind of curvature promises the fit that costs least."""

from collections.abc import Collection

from nestcore.messages import Problem
from nestcore.moments import Moments

from ..settings import Settings
from .curvature import Curvature
from .diagonal import Diagonal
from .full import Full
from .kronecker import Kronecker
from .mixing import UNMIXED
from .objective import Objective, Rows
from .two_level import TwoLevel

KINDS: tuple[type[Curvature], ...] = (Full, TwoLevel, Kronecker, Diagonal)
_MEASUREMENTS_PER_FIT = 3
_ALWAYS_FULL = 1000
"""Up to this many coefficients a Hessian takes a blink, and it copes best with awkward columns."""


def fit_cost(kind: type[Curvature], objective: Objective) -> float:
    """In rounds."""
    return kind.typical_rounds + _MEASUREMENTS_PER_FIT * kind.cost(objective)


def choose(
    objective: Objective,
    optimizer: str,
    spent: int = 0,
    proving: bool = False,
    refused: Collection[object] = (),
) -> type[Curvature]:
    """`spent` counts the steps so far. `refused` holds the kinds whose query some worker cannot answer."""
    has_choice = optimizer in ("auto", "newton")
    if Full not in refused and (proving or has_choice) and Full.cost(objective) < float("inf"):
        # Without an L2 term only a Hessian proves the gap. A fit that has cost as much was misjudged.
        is_needed = optimizer == "newton" or (proving and not objective.l2)
        if is_needed or objective.size <= _ALWAYS_FULL or fit_cost(Full, objective) <= spent:
            return Full
    kinds = [kind for kind in KINDS if kind not in refused and (has_choice or kind is Diagonal)]
    return min(kinds, key=lambda kind: fit_cost(kind, objective))


def largest_answer(problem: Problem, moments: Moments, settings: Settings) -> int:
    """For which workers should leave room."""
    if settings.optimizer not in ("auto", "newton"):
        return 0
    objective = Objective(Rows(lambda theta, query: theta, problem, moments), settings)
    return (
        choose(objective, settings.optimizer, settings.max_iter)(objective, UNMIXED).request(1.0).query.size
    )
