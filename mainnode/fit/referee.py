"""Settles what a verifying round left open, by summing those tasks on the main node.

A majority of workers could not do this: two that share a processor agree to the last bit, and an honest third
would look wrong. Here the sum is the main node's own, and its rounding is measured before anybody is accused.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from nestcore.batch import Batch, Floats
from nestcore.errors import QueryError
from nestcore.limits import MAX_RESULT_VALUE, within
from nestcore.messages import Assign, Chunk, Problem
from nestcore.queries import OWN_TASKS, task_for
from nestcore.rounding import REFEREE_SEEDS, agree, rounding_bound, share_of_norm
from nestcore.wording import joined

from ..cluster.round import Claim, DecodedRound, OpenTask

Read: TypeAlias = Callable[[int, int], Iterable[Batch]]
"""Gives the rows from a first one up to another."""

_NEGLIGIBLE = 1e-13
"""A difference of this share of the whole answer's length accuses nobody, whatever the entry."""
_NEGLIGIBLE_ALONG_DIRECTIONS = 1e-4
"""Directions are chosen to cancel, so much that a change of the inputs may not even move the last digit."""
_BENEFIT_OF_DOUBT = 10.0
"""An accusation takes this many times the difference that a dispute does."""
_ROWS_AT_ONCE_BYTES = 2**25
_MOST_NAMES = 5


class LocalSums:
    """Answers queries in this process, with few rows in memory at a time."""

    def __init__(self, problem: Problem, read: Read, waiting: Callable[[], None] = lambda: None) -> None:
        self._problem, self._read, self._waiting = problem, read, waiting

    def over(self, chunks: Sequence[Chunk], assigns: Sequence[Assign]) -> list[Floats]:
        """The answer to each, from one pass over these neighbouring chunks."""
        totals = [np.zeros(one.query.answer_size(one.theta)) for one in assigns if one.theta is not None]
        for run in _runs(chunks):
            batches = list(self._read(run[0].first_row, run[-1].first_row + run[-1].rows))
            task = task_for(self._problem, run, batches, lambda name: self._problem.loss in OWN_TASKS)
            for total, assign in zip(totals, assigns, strict=True):
                with np.errstate(all="ignore"):
                    total += next(step for step in task(assign) if step is not None)
            self._waiting()
        return totals


def _runs(chunks: Sequence[Chunk]) -> Iterator[list[Chunk]]:
    """Enough chunks at a time that setting up a large answer is not most of the work."""
    run, size = [], 0
    for chunk in chunks:
        run.append(chunk)
        if (size := size + chunk.size) >= _ROWS_AT_ONCE_BYTES:
            yield run
            run, size = [], 0
    if run:
        yield run


class Referee:
    def __init__(
        self, sums: LocalSums, rows: int, expel: Callable[[Claim, str], None], agreement: float = 0.0
    ) -> None:
        """`agreement` is that of the `JobSpec`."""
        self._sums, self._rows, self._expel, self._agreement = sums, rows, expel, agreement
        self._wrong: dict[str, str] = {}
        self.forget()

    def forget(self) -> None:
        """Begin the count of unconfirmed rows anew."""
        self._unconfirmed: set[Chunk] = set()
        self._causes: dict[str, set[str]] = {}
        """Why rows are unconfirmed, and the names of the workers concerned."""

    @property
    def wrong_workers(self) -> list[str]:
        return list(self._wrong.values())

    @property
    def confirmed(self) -> float:
        """The share of rows that was confirmed in every round that counted."""
        return 1 - sum(chunk.rows for chunk in self._unconfirmed) / self._rows

    @property
    def causes(self) -> str:
        return "; ".join(
            cause.format(joined(sorted(names)[:_MOST_NAMES], len(names)))
            for cause, names in self._causes.items()
        )

    def settle(self, outcome: DecodedRound, counts: bool = True) -> DecodedRound:
        """The outcome with the whole sum. A round `counts` if a stored number rests on it."""
        assign, total = Assign(outcome.round, outcome.theta, query=outcome.query), outcome.vector
        # Disputes come first, so that the lone word of a worker that they show to be wrong is not taken.
        for task in sorted(outcome.open_tasks, key=lambda task: -len(task.claims)):
            vector, cause = self._settle(task, assign)
            total = np.full(len(total), np.inf) if vector is None else total + vector
            if cause and counts and task.chunks:
                self._unconfirmed.update(task.chunks)
                self._causes.setdefault(cause, set()).update(claim.member.name for claim in task.claims)
        return replace(outcome, vector=total, open_tasks=[])

    def _settle(self, task: OpenTask, assign: Assign) -> tuple[Floats | None, str | None]:
        """The task's sum, and why it is not confirmed."""
        claims = [claim for claim in task.claims if claim.member.identity not in self._wrong]
        if len(claims) == len(task.claims) == 1:
            if claims[0].can_verify:
                return claims[0].vector, "no second holder answered in time beside {}"
            return claims[0].vector, "only {} answered, of an earlier release"
        (own,) = self._own_sums(task, [assign])
        has_directions = not assign.query.arrays.keys().isdisjoint(("direction", "directions"))
        negligible = self._agreement or (_NEGLIGIBLE_ALONG_DIRECTIONS if has_directions else _NEGLIGIBLE)
        bound: Floats | float | None = _BENEFIT_OF_DOUBT * share_of_norm(negligible, own)
        if not self._agreement and not all(agree(own, claim.vector) for claim in claims):
            others = self._own_sums(task, [replace(assign, perturbation=seed) for seed in REFEREE_SEEDS])
            measured = rounding_bound(own, others)
            bound = None if measured is None else _BENEFIT_OF_DOUBT * measured + (bound or 0.0)
        right = [claim for claim in claims if agree(own, claim.vector, 0.0 if bound is None else bound)]
        if not right:  # so the main node may be the one that is wrong
            return own, "the main node took its own sum, which differed from that of {}"
        for claim in claims:
            if claim not in right and claim.can_verify and bound is not None:
                self._wrong[claim.member.identity] = claim.member.name
                self._expel(claim, _accusation(claim, right[0], own, task, assign))
        return own, None

    def _own_sums(self, task: OpenTask, assigns: Sequence[Assign]) -> list[Floats | None]:
        try:
            totals = self._sums.over(task.chunks, assigns)
        except QueryError as error:
            names = " and ".join(claim.member.name for claim in task.claims)
            raise QueryError(
                f"the sums of {names} differ, and the main node cannot judge them: {error}"
            ) from None
        return [total if within(total, MAX_RESULT_VALUE) else None for total in totals]


def _accusation(wrong: Claim, right: Claim, own: Floats | None, task: OpenTask, assign: Assign) -> str:
    rows = sum(chunk.rows for chunk in task.chunks)
    how = "overflowed"
    if wrong.vector is not None and own is not None:
        length = max(share_of_norm(1.0, own), share_of_norm(1.0, wrong.vector))
        how = f"is off by {share_of_norm(1.0, wrong.vector - own) / length:.1e} of its size"
    return (
        f"its sum over {rows:,} rows in round {assign.round} {how}, and {right.member.name} agrees with "
        "the main node; check that machine's memory and its installation"
    )
