"""The cost rule: which kind of curvature promises the cheapest fit, and when measuring it again pays."""

import math
from collections.abc import Sequence

from nestcore.messages import GRADIENT, Query

from .curvature import Curvature, Step
from .diagonal import Diagonal
from .full import Full
from .kronecker import Kronecker
from .line_search import is_plateau
from .objective import Point
from .state import LoopState
from .two_level import TwoLevel
from .verdict import Goal

KINDS: tuple[type[Curvature], ...] = (Full, TwoLevel, Kronecker, Diagonal)
FIRST_EFFORT = 1 / 4
"""By this factor a sample is smaller while the optimum is far, and larger once it has proven too small."""
_ALWAYS_FULL = 1000
"""Up to this many coefficients a Hessian takes a blink, and it copes best with awkward columns."""
_FAR, _NEAR = 1e-2, 1e-3
"""Shares of the objective. With more to gain the curvature soon changes, and with less it hardly does."""
_SLOW = 0.05
"""With a good Hessian, a step leaves less than this share of its decrease to the next."""
_HESSIAN_SAVES, _STEP_PAYS, _TRIFLE = 3.0, 0.5, 0.3
"""In rounds: what a fresh Hessian saves, what each step on an outdated one wastes, and a trifle."""
_STEPS_PER_HESSIAN = 3
"""Under a fixed learning rate, where short steps say nothing about the Hessian."""


def choose(kinds: Sequence[Curvature], optimizer: str, steps: int, proving: bool) -> Curvature:
    """Of one of each of `KINDS`, after this many steps."""
    full, has_choice = kinds[0], optimizer in ("auto", "newton")
    if full.cost < math.inf and (proving or (has_choice and not full.is_refused)):
        # Without an L2 term only a Hessian proves the gap. A fit that has cost as much was misjudged.
        is_needed = optimizer == "newton" or (proving and not full.objective.l2)
        if is_needed or full.objective.size <= _ALWAYS_FULL or full.fit_cost <= steps:
            return full
    allowed = [kind for kind in kinds if not kind.is_refused] if has_choice else kinds[-1:]
    return min(allowed, key=lambda kind: kind.fit_cost)


def renewal(
    curvature: Curvature,
    point: Point,
    step: Step,
    progress: LoopState,
    goal: Goal,
    newton: bool,
    damped: bool,
) -> Query:
    """What to ask where this step ends. The plain gradient keeps the curvature as it is."""
    objective, measurement = curvature.objective, curvature.measurement
    if not measurement:
        return GRADIENT
    height = objective.height(point)
    is_slow = curvature.exact and step.decrease > _SLOW * progress.last_decrease
    effort = FIRST_EFFORT if step.decrease > _FAR * height else 1.0
    if is_slow and not progress.age and step.decrease < _NEAR * height:  # so the sample is to blame
        effort = 1 / FIRST_EFFORT
    query = curvature.query(math.inf if progress.stalls else effort)
    is_stuck = progress.stalls or goal.is_precise(step.decrease) or is_plateau(objective, point, step)
    if damped:
        is_due = progress.age + 1 >= _STEPS_PER_HESSIAN
    elif newton and (is_stuck or not curvature.exact):
        is_due = True
    elif is_slow or abs(measurement.objective - point.objective) + step.decrease > _NEAR * height:
        is_due = curvature.cost <= _HESSIAN_SAVES * curvature.exact + _STEP_PAYS * (progress.age + 1)
    else:
        is_due = curvature.exact and curvature.cost <= _TRIFLE
    return query if curvature.would_gain_by(query) or (is_due and objective.rate) else GRADIENT
