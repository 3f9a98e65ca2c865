"""What every scheme says about itself."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import ClassVar


class Scheme(ABC):
    summary: ClassVar[str]
    signals = True
    """Whether workers wait to be told what to send."""
    redundant = True
    """Whether shards have copies, so that a tolerance means something."""
    pooled = False
    """Whether work is handed out during the round. If not, this is a `RingScheme`."""

    def __init__(self, workers: int, tolerance: int, seed: int = 0) -> None:
        self.workers, self.tolerance, self.seed = workers, self.tolerance_for(tolerance), seed
        self.depth = self.tolerance + 1
        """How many shards' worth of rows a slot holds."""

    @classmethod
    def tolerance_for(cls, wanted: int) -> int:
        return wanted if cls.redundant else 0

    @classmethod
    def tolerance_to_lose(cls, zone: int, others: int) -> int:
        """The least that survives the loss of a zone of this many workers, with `others` outside it."""
        return cls.tolerance_for(zone)

    @abstractmethod
    def can_finish(self, slots: Collection[int]) -> bool:
        """Whether these slots alone, given time, can end a round."""
