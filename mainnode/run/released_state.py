"""The states in checkpoints of formats 1 and 2, which were a vector `z` and a dictionary of arrays."""

from collections.abc import Mapping

from nestcore.batch import Floats

from ..optimisers.state import Descent, State


def migrated(iteration: int, z: Floats, memory: Mapping[str, Floats]) -> State:
    """`gd` and `nesterov` go on exactly. The others keep their point, and measure its curvature anew."""
    if "x" in memory:
        return State(iteration, memory["x"])
    if not (iteration or z.any()):
        return State()
    names = {"momentum": "pace", "step": "step", "doubted": "doubted"}
    numbers = {name: float(memory[old]) for name, old in names.items() if old in memory}
    vectors = {name: memory[name] for name in ("lookahead", "last_z", "last_gradient") if name in memory}
    return State(iteration, descent=Descent(z, **numbers, **vectors))  # type: ignore[arg-type]
