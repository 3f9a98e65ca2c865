"""What is summed over the rows. A new loss is one file and one line in `LOSSES`."""

from collections.abc import Callable

from nestcore.errors import ProtocolError
from nestcore.losses.base import Loss
from nestcore.losses.families import FAMILIES, family_of
from nestcore.losses.logistic import logistic
from nestcore.messages import Problem

LOSSES: dict[str, Callable[[Problem], Loss]] = {
    "logistic": logistic,
    **dict.fromkeys(FAMILIES, family_of),
}


def make_loss(problem: Problem) -> Loss:
    if problem.loss not in LOSSES:
        raise ProtocolError(f"the unknown loss {problem.loss!r}")
    return LOSSES[problem.loss](problem)
