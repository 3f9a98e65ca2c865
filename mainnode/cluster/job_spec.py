"""What the coordinator is given to do."""

from dataclasses import dataclass

from nestcore import messages as m
from nestcore.schemes.base import Scheme


@dataclass(frozen=True)
class JobSpec:
    scheme: Scheme
    chunks: tuple[m.Chunk, ...]
    problem: m.Problem
    wait_timeout_s: float
    requires: frozenset[str] = frozenset()
    """Abilities without which a worker is refused."""
    largest_answer: int = 0
    """How many numbers the largest answer will have, if more than the gradient."""
    agreement: float = 0.0
    """The share of their length by which two sums of a task may differ. With 0, rounding is measured."""
