"""Newton's method while Hessians are affordable, and L-BFGS beyond."""

from nestcore.errors import UnsupportedError

from ..settings import Settings
from . import lbfgs, newton
from .objective import Objective
from .state import Result, Save, State

_ROUNDS_OF_LBFGS = 60
"""What an easy fit takes. A hard one hands over once it has cost as much as Newton's method would have."""


def minimise(objective: Objective, settings: Settings, state: State, save: Save) -> Result:
    latest = [state]
    del state

    def remember(state: State) -> None:
        latest[0] = state
        save(state)

    if newton.is_affordable(objective, _ROUNDS_OF_LBFGS) and "idle" not in latest[0].memory:
        try:
            return newton.minimise(objective, settings, latest[0], remember)
        except UnsupportedError:  # a worker of the first release, which knows gradients only
            memory = latest[0].memory
            if "x" in memory:
                latest[0] = State(latest[0].z, latest[0].iteration, {"x": memory["x"]})

    def hand_over(iteration: int) -> bool:
        return not objective.gradients_only and newton.is_affordable(objective, iteration)

    return lbfgs.minimise(objective, settings, latest.pop(), save, hand_over)
