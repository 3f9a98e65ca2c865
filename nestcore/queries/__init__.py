"""What a round asks for: a sum over all rows. A new query is one file and one line in `QUERIES`."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

from nestcore.batch import Batch, Floats
from nestcore.errors import ProtocolError
from nestcore.losses import make_loss
from nestcore.losses.families import FAMILIES, link_names
from nestcore.losses.kernel import Kernel, theta_shape
from nestcore.messages import Assign, Chunk, Problem, Query
from nestcore.queries import (
    coarse,
    custom,
    diagonal,
    folds,
    hessian,
    information,
    parameter,
    product,
    sandwich,
)
from nestcore.rounding import perturbed

Task: TypeAlias = Callable[[Assign], Iterator[Floats | None]]
"""Yields None wherever it may be interrupted, and at last its rows' share of the answer."""
Allowed: TypeAlias = Callable[[str], bool]
"""Says whether a MODULE:FUNCTION may be imported."""

QUERIES: dict[str, Callable[[Kernel, Floats, Query], Iterator[Floats | None]]] = {
    "gradient": Kernel.steps,
    "centred": Kernel.steps,  # with a basis or a fold, which the first release would ignore
    "hessian": hessian.answer,
    "sampled_hessian": hessian.answer,
    "coarse": coarse.answer,
    "diagonal": diagonal.answer,
    "product": product.answer,
    "folds": folds.answer,
    "folds_hessian": folds.answer,
    "information": information.answer,
    "sandwich": sandwich.answer,
    "clusters": sandwich.cluster_sums,
    "parameter": parameter.answer,
}
OWN_TASKS: dict[str, Callable[[Problem, Sequence[Chunk], Sequence[Batch], Allowed], Task]] = {
    "custom": custom.CustomTask,
}
"""Losses that are no function of a linear predictor, and so build their tasks without the kernel."""
_EXPECTED = "curvature:expected"


def abilities() -> frozenset[str]:
    """The queries and losses that this release can answer, as `Join` lists them."""
    names = {"query": QUERIES, "loss": [*FAMILIES, *OWN_TASKS], "link": link_names()}
    return frozenset([_EXPECTED, *(f"{kind}:{name}" for kind, known in names.items() for name in known)])


def needed_for(problem: Problem, query: Query) -> set[str]:
    """A worker of 183e760 would add the observed curvature to a sum of expected ones."""
    has_curvature = query.kind not in ("gradient", "centred", "folds", "information")
    return {_EXPECTED} if has_curvature and problem.options.get("expected") else set()


def task_for(
    problem: Problem, chunks: Sequence[Chunk], batches: Sequence[Batch], allowed: Allowed = lambda name: False
) -> Task:
    """`batches` holds the rows of `chunks` in order, cut in any way."""
    if problem.loss in OWN_TASKS:
        return OWN_TASKS[problem.loss](problem, chunks, batches, allowed)
    kernel = Kernel(batches, problem.classes, make_loss(problem), chunks[0].first_row if chunks else 0)

    def task(assign: Assign) -> Iterator[Floats | None]:
        if assign.theta is None or assign.theta.shape != theta_shape(problem.features, problem.classes):
            raise ProtocolError("an Assign whose θ does not fit the shards")
        if assign.query.kind not in QUERIES:
            raise ProtocolError(f"the unknown query {assign.query.kind!r}")
        if assign.perturbation:
            changed, rows = perturbed(assign, batches)
            return task_for(problem, chunks, rows)(changed)
        asked = kernel
        if parameters := assign.query.options.get("parameters"):  # of the family, while they are estimated
            asked = copy.copy(kernel)
            asked.loss = make_loss(replace(problem, options={**problem.options, **parameters}))
        return QUERIES[assign.query.kind](asked, assign.theta, assign.query)

    return task
