"""Which rows each slot holds. Pure policy: it is told where the workers are, and sends nothing."""

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from nestcore import messages as m
from nestcore.schemes.base import Scheme
from nestcore.schemes.pool import MOST_GROUPS_PER_SHARD, Pool
from nestcore.schemes.ring import RingScheme

from .job_spec import JobSpec

_VECTOR_BUDGET_BYTES = 32 * 2**20
"""For a pool worker's vectors, one per group. It may use a fifth of its data's size, if that is more."""
_MOST_GROWTH = 4
"""New copies make the workers of a pool hold, on average, at most this many times their first share."""


def cut(chunks: Sequence[m.Chunk], parts: int) -> list[tuple[m.Chunk, ...]]:
    """Runs of whole chunks, as even in rows as can be. Some are empty if there are too few chunks."""
    if len(chunks) == parts:
        return [(chunk,) for chunk in chunks]
    weights = [max(1, chunk.rows) for chunk in chunks]
    runs: list[list[m.Chunk]] = [[] for _ in range(parts)]
    total = sum(weights)
    for chunk, weight, end in zip(chunks, weights, itertools.accumulate(weights), strict=True):
        runs[(2 * end - weight) * parts // (2 * total)].append(chunk)  # where its middle falls
    return list(map(tuple, runs))


class Placement(ABC):
    scheme: Scheme

    def __init__(self, job: JobSpec, tasks_per_shard: int) -> None:
        self._job, self.tasks_per_shard = job, tasks_per_shard
        self._parts = cut(job.chunks, job.scheme.workers * tasks_per_shard)
        rows = [sum(max(1, chunk.rows) for chunk in part) for part in self._parts]
        self.unevenness = max(rows) / min(rows) if min(rows) else math.inf
        """How many times as many rows the largest task has as the smallest."""

    def tasks(self, numbers: Collection[int]) -> m.Tasks:
        return {number: self._parts[number] for number in numbers}

    def keys(self, numbers: Collection[int]) -> frozenset[str]:
        return frozenset(chunk.key for number in numbers for chunk in self._parts[number])

    @abstractmethod
    def holdings(self, slot: int) -> Sequence[int]:
        """The numbers of its tasks, its own first."""

    @abstractmethod
    def own(self, slot: int) -> Sequence[int]:
        """The tasks that it needs before it can take part in a round."""

    @abstractmethod
    def fixed(self, slot: int) -> Sequence[int]:
        """The tasks that it has wherever the other workers are."""

    @abstractmethod
    def can_finish(self, loaded: Mapping[int, Collection[int]]) -> bool:
        """Whether these slots, with these tasks, can end a round."""

    @abstractmethod
    def grant(self, grant_id: int, slot: int) -> m.Grant: ...


class RingPlacement(Placement):
    scheme: RingScheme

    def __init__(self, job: JobSpec, scheme: RingScheme) -> None:
        super().__init__(job, 1)
        self.scheme = scheme

    def holdings(self, slot: int) -> Sequence[int]:
        return self.scheme.shards_of(slot)

    fixed = holdings

    def own(self, slot: int) -> Sequence[int]:
        return [slot]

    def can_finish(self, loaded: Mapping[int, Collection[int]]) -> bool:
        return (
            self.scheme.plan([len(loaded.get(slot, ())) for slot in range(self.scheme.workers)]) is not None
        )

    def grant(self, grant_id: int, slot: int) -> m.Grant:
        scheme, tasks = self.scheme, self.tasks(self.holdings(slot))
        rows = scheme.coefficients(slot)
        return m.Grant(grant_id, slot, tasks, rows, scheme.signals, self._job.problem, scheme.seed)


class PoolPlacement(Placement):
    scheme: Pool

    def __init__(self, job: JobSpec) -> None:
        scheme, problem = job.scheme, job.problem
        answer = max(
            job.largest_answer, (problem.features + 1) * (problem.classes if problem.classes > 2 else 1)
        )
        shard_bytes = sum(chunk.size for chunk in job.chunks) // scheme.workers
        affordable = max(_VECTOR_BUDGET_BYTES // scheme.depth, shard_bytes // 5) // (8 * answer)
        groups = max(1, min(MOST_GROUPS_PER_SHARD, len(job.chunks) // scheme.workers, affordable))
        super().__init__(job, groups)
        self.scheme = Pool(scheme.workers, scheme.tolerance, scheme.seed, groups)
        self._holdings = self.scheme.holdings
        self.copies = scheme.depth
        """How many workers hold each group. 0 when too few are left to hold them all."""

    def holdings(self, slot: int) -> Sequence[int]:
        pool, share = self.scheme, self.tasks_per_shard
        if slot < pool.workers:
            return self._holdings[slot]
        # A spare holds the groups that their owners reach last, and each further spare starts further on.
        start = (slot - pool.workers) * share
        ranks = (rank % pool.groups for rank in range(start, start + pool.depth * share))
        return [rank % pool.workers * share + share - 1 - rank // pool.workers for rank in ranks]

    def own(self, slot: int) -> Sequence[int]:
        return self.scheme.own(slot)

    fixed = own

    def can_finish(self, loaded: Mapping[int, Collection[int]]) -> bool:
        return len(set[int]().union(*loaded.values())) == self.scheme.groups

    def grant(self, grant_id: int, slot: int) -> m.Grant:
        tasks, pool = self.tasks(self.holdings(slot)), (self.tasks_per_shard, len(self.own(slot)))
        return m.Grant(grant_id, slot, tasks, (), True, self._job.problem, self.scheme.seed, (), *pool)

    def spread(self, zones: Mapping[int, str]) -> None:
        """Place the copies on these slots, in different zones where possible. "" is a zone not yet known.

        A copy stays where the scheme puts it if it can, and otherwise where it is.
        """
        pool = self.scheme
        self.copies = min(pool.depth, len(zones), _MOST_GROWTH * pool.depth * len(zones) // pool.workers)
        if not self.copies:
            return
        before = [set(groups) for groups in self._holdings]
        owners = (group // self.tasks_per_shard for group in range(pool.groups))
        holders = [[owner] if owner in zones else [] for owner in owners]
        load = Counter(slot for slots in holders for slot in slots)
        known = set(zones.values())

        def fits(slot: int, group: int) -> bool:
            if slot not in zones or slot in holders[group]:
                return False
            taken = {zones[other] for other in holders[group]}
            return not zones[slot] or zones[slot] not in taken or taken >= known

        for group, slots in enumerate(holders):
            for slot in pool.copies_of(group):
                if len(slots) < self.copies and fits(slot, group):
                    slots.append(slot)
                    load[slot] += 1
        for group, slots in enumerate(holders):
            while len(slots) < self.copies:
                choices = [s for s in zones if fits(s, group)] or [s for s in zones if s not in slots]
                slots.append(min((group not in before[slot], load[slot], slot) for slot in choices)[-1])
                load[slots[-1]] += 1
        self._holdings = [list(pool.own(slot)) for slot in range(pool.workers)]
        for group, slots in enumerate(holders):
            for slot in slots:
                if group not in pool.own(slot):
                    self._holdings[slot].append(group)


def place(job: JobSpec) -> RingPlacement | PoolPlacement:
    return RingPlacement(job, job.scheme) if isinstance(job.scheme, RingScheme) else PoolPlacement(job)
