"""What a round asks for: a sum over all rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from nestcore.batch import Batch, Floats
from nestcore.errors import ProtocolError
from nestcore.losses.kernel import Kernel, theta_shape
from nestcore.messages import Assign, Chunk, Problem

Task: TypeAlias = Callable[[Assign], Iterator[Floats | None]]
"""Yields None wherever it may be interrupted, and at last its rows' share of the answer."""


def abilities() -> frozenset[str]:
    """The queries and losses that this release can answer, as `Join` lists them."""
    return frozenset({"query:gradient", "loss:logistic"})


def make_task(
    problem: Problem, chunks: Sequence[tuple[Chunk, Sequence[Batch]]], allowed: Callable[[str], bool]
) -> Task:
    """`allowed` says whether a MODULE:FUNCTION may be imported."""
    kernel = Kernel([batch for _, batches in chunks for batch in batches], problem.classes)

    def task(assign: Assign) -> Iterator[Floats | None]:
        if assign.theta is None or assign.theta.shape != theta_shape(problem.features, problem.classes):
            raise ProtocolError("an Assign whose θ does not fit the shards")
        return kernel.steps(assign.theta)

    return task
