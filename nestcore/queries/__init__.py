"""What a round asks for: a sum over all rows. A new query is one file and one line in `QUERIES`."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from nestcore.batch import Batch, Floats
from nestcore.errors import ProtocolError
from nestcore.losses import LOSSES, make_loss
from nestcore.losses.kernel import Kernel, theta_shape
from nestcore.messages import Assign, Chunk, Problem, Query
from nestcore.queries import diagonal, hessian, product

Task: TypeAlias = Callable[[Assign], Iterator[Floats | None]]
"""Yields None wherever it may be interrupted, and at last its rows' share of the answer."""
Chunks: TypeAlias = Sequence[tuple[Chunk, Sequence[Batch]]]

QUERIES: dict[str, Callable[[Kernel, Floats, Query], Iterator[Floats | None]]] = {
    "gradient": Kernel.steps,
    "centred": Kernel.steps,  # with a basis or a fold, which the first release would ignore
    "hessian": hessian.answer,
    "sampled_hessian": hessian.answer,
    "diagonal": diagonal.answer,
    "product": product.answer,
}
OWN_TASKS: dict[str, Callable[[Problem, Chunks, Callable[[str], bool]], Task]] = {}
"""Losses that are no function of a linear predictor, and so build their tasks without the kernel."""


def abilities() -> frozenset[str]:
    """The queries and losses that this release can answer, as `Join` lists them."""
    return frozenset([*(f"query:{kind}" for kind in QUERIES), *(f"loss:{n}" for n in (*LOSSES, *OWN_TASKS))])


def make_task(problem: Problem, chunks: Chunks, allowed: Callable[[str], bool]) -> Task:
    """`allowed` says whether a MODULE:FUNCTION may be imported."""
    if problem.loss in OWN_TASKS:
        return OWN_TASKS[problem.loss](problem, chunks, allowed)
    first_rows = []
    for chunk, batches in chunks:
        row = chunk.first_row
        for batch in batches:
            first_rows.append(row)
            row += batch.rows
    all_batches = [batch for _, batches in chunks for batch in batches]
    kernel = Kernel(all_batches, problem.classes, make_loss(problem), first_rows)

    def task(assign: Assign) -> Iterator[Floats | None]:
        if assign.theta is None or assign.theta.shape != theta_shape(problem.features, problem.classes):
            raise ProtocolError("an Assign whose θ does not fit the shards")
        if assign.query.kind not in QUERIES:
            raise ProtocolError(f"the unknown query {assign.query.kind!r}")
        return QUERIES[assign.query.kind](kernel, assign.theta, assign.query)

    return task
