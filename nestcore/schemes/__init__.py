"""The four schemes: when a round may stop, what each worker then sends, and how that is decoded.

Slot i holds shards i, i+1, …, i+s (mod n) and computes them in that order.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from nestcore.batch import Floats
from nestcore.schemes.codes import ComponentCode

Piece: TypeAlias = tuple[int, int]
"""(slot, tasks): that slot's combination of its first `tasks` partial gradients."""
Weights: TypeAlias = dict[Piece, float]
"""The pieces that, so weighted, add up to the full gradient."""


class IllConditionedError(Exception):
    """Enough pieces are there, but their weights cannot be had to the promised precision."""


@dataclass(frozen=True, slots=True)
class Plan:
    responders: Mapping[int, int]
    """Slot to task count. These have finished that many tasks, and their results suffice."""
    others: int
    """The count sent to every other slot."""


class Scheme(ABC):
    signals = True
    """Whether workers wait to be told their task count."""

    def __init__(self, workers: int, tolerance: int, seed: int = 0) -> None:
        self.workers, self.tolerance, self.seed = workers, tolerance, seed
        self.depth = tolerance + 1
        """Tasks, and shards, per slot."""

    def shards_of(self, slot: int) -> list[int]:
        return [(slot + task) % self.workers for task in range(self.depth)]

    def can_finish(self, slots: Collection[int]) -> bool:
        """Whether these slots alone, given time, can end a round."""
        return self.plan([self.depth if slot in slots else 0 for slot in range(self.workers)]) is not None

    def coefficients(self, slot: int) -> tuple[Floats, ...]:
        """Entry k−1 combines the slot's first k partial gradients. Empty for plain sums."""
        return ()

    @abstractmethod
    def plan(self, done: Sequence[int]) -> Plan | None:
        """Whom to ask for what, given each slot's finished tasks. None while the round must go on."""

    @abstractmethod
    def decode(self, pieces: Collection[Piece]) -> Weights | None:
        """None while the pieces do not suffice."""


class Nested(Scheme):
    """Stop at the smallest layer σ at which n−σ workers have finished σ+1 tasks."""

    def __init__(self, workers: int, tolerance: int, seed: int = 0) -> None:
        super().__init__(workers, tolerance, seed)
        self.codes = [ComponentCode(workers, layer, seed) for layer in range(self.depth)]
        self._layers = range(0 if self.signals else tolerance, self.depth)
        # Small clusters see the same few straggler patterns again and again.
        self._weights = lru_cache(maxsize=512)(self._solve)

    def coefficients(self, slot: int) -> tuple[Floats, ...]:
        return tuple(code.rows[slot] for code in self.codes)

    def plan(self, done: Sequence[int]) -> Plan | None:
        slowest_first = sorted(done)
        for layer in self._layers:
            if slowest_first[layer] > layer:
                return Plan({slot: layer + 1 for slot, count in enumerate(done) if count > layer}, layer + 1)
        return None

    def decode(self, pieces: Collection[Piece]) -> Weights | None:
        ill_conditioned = False
        for layer in self._layers:
            if len(pieces) < self.workers - layer:
                continue
            responders = frozenset(slot for slot, tasks in pieces if tasks == layer + 1)
            if len(responders) >= self.workers - layer:
                if weights := self._weights(layer, responders):
                    return weights
                ill_conditioned = True
        if ill_conditioned:
            raise IllConditionedError
        return None

    def _solve(self, layer: int, responders: frozenset[int]) -> Weights | None:
        vector = self.codes[layer].decoding_vector(responders)
        if vector is None:
            return None
        return {(slot, layer + 1): float(vector[slot]) for slot in sorted(responders)}


class Fixed(Nested):
    """The deepest component code alone (Tandon et al.). At tolerance 0 this is no coding at all."""

    signals = False


class Cover(Scheme):
    """Stop once every shard has been finished by somebody (Ramamoorthy, Meng and Girimaji, ℓ = 1)."""

    def plan(self, done: Sequence[int]) -> Plan | None:
        covered = 0
        for slot, count in enumerate(done):
            covered |= ((1 << count) - 1) << slot
        ring = (1 << self.workers) - 1
        if (covered | covered >> self.workers) & ring != ring:
            return None
        # One member of a smallest cover holds shard 0, and from the right first member greed is optimal.
        chains = (self._chain(done, start) for start in range(-self.tolerance, 1) if start + done[start] > 0)
        return Plan(min(filter(None, chains), key=len), 0)

    def _chain(self, done: Sequence[int], start: int) -> dict[int, int] | None:
        """Go once round the ring, each time to the worker that reaches furthest, and cut where it begins."""
        n, end = self.workers, start + self.workers
        counts, position = {}, start
        while (reach := position + done[position % n]) < end:
            following = max(range(position + 1, reach + 1), key=lambda other: other + done[other % n])
            if following + done[following % n] <= reach:
                return None
            counts[position % n], position = following - position, following
        counts[position % n] = end - position
        return counts

    def decode(self, pieces: Collection[Piece]) -> Weights | None:
        n = self.workers
        if sum(tasks for _, tasks in pieces) < n:
            return None
        lengths: dict[int, list[int]] = {}
        for slot, tasks in pieces:
            lengths.setdefault(slot, []).append(tasks)
        # Pieces of several plans may be mixed, so look for any that tile the ring exactly.
        for start in range(-self.tolerance, 1):
            tilings: dict[int, tuple[Piece, ...]] = {start: ()}
            for position in range(start, start + n):
                if position in tilings:
                    for tasks in lengths.get(position % n, ()):
                        tilings.setdefault(position + tasks, (*tilings[position], (position % n, tasks)))
            if start + n in tilings:
                return dict.fromkeys(sorted(tilings[start + n]), 1.0)
        return None


def make_scheme(name: str, workers: int, tolerance: int, seed: int = 0) -> Scheme:
    if name == "uncoded":
        return Fixed(workers, 0, seed)
    kinds: dict[str, type[Scheme]] = {"nested": Nested, "cover": Cover, "fixed": Fixed}
    return kinds[name](workers, tolerance, seed)
