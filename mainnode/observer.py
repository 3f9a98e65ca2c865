"""How the parts of the main node tell others what happens."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .cluster.instructions import Announce
    from .cluster.round import DecodedRound
    from .optimisers.objective import Point
    from .position import Position


@dataclass(frozen=True, slots=True)
class Loading:
    """How much of the data has been read."""

    rows: int
    bytes: int
    total_bytes: int | None = None


class Observer:
    """Is told how a fit goes. An exception from any method but `announced` ends the fit."""

    def announced(self, announcement: "Announce") -> None:
        """Called on the server's thread."""

    def loading(self, progress: Loading) -> None:
        """Called now and then before the first round."""

    def round_ended(self, outcome: "DecodedRound", point: "Point", started_at: float) -> None:
        """`started_at` is the Unix time of the round's first Assign."""

    def advanced(self, position: "Position") -> None:
        """A fit resumed from here would repeat no round."""

    def waiting(self) -> None:
        """Called twice a second during a long round."""
