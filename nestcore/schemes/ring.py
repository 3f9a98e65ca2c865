"""Schemes on a ring: slot i holds shards i, i+1, …, i+s (mod n) and computes them in that order.

They differ in when a round may stop, what each worker then sends, and how that is decoded.
"""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from nestcore.schemes.base import Scheme

if TYPE_CHECKING:
    from nestcore.batch import Floats

Combination: TypeAlias = tuple[int, int]
"""(slot, tasks): that slot's combination of its first `tasks` partial gradients."""
Weights: TypeAlias = dict[Combination, float]
"""The combinations that, so weighted, add up to the full gradient."""


class IllConditionedError(Exception):
    """Enough combinations are there, but their weights cannot be had to the promised precision."""


@dataclass(frozen=True, slots=True)
class Selection:
    responders: Mapping[int, int]
    """Slot to task count. These have finished that many tasks, and their results suffice."""
    others: int
    """The count sent to every other slot."""


class RingScheme(Scheme):
    def shards_of(self, slot: int) -> list[int]:
        return [(slot + task) % self.workers for task in range(self.depth)]

    def can_finish(self, slots: Collection[int]) -> bool:
        return self.plan([self.depth if slot in slots else 0 for slot in range(self.workers)]) is not None

    def coefficients(self, slot: int) -> tuple["Floats", ...]:
        """Entry k−1 combines the slot's first k partial gradients. Empty for plain sums."""
        return ()

    @abstractmethod
    def plan(self, done: Sequence[int]) -> Selection | None:
        """Whom to ask for what, given each slot's finished tasks. None while the round must go on."""

    @abstractmethod
    def decode(self, combinations: Collection[Combination]) -> Weights | None:
        """None while the combinations do not suffice."""
