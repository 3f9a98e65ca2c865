"""How far a job has got: what a checkpoint stores, and a resumed run starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nestcore.batch import Floats

from .optimisers.state import State


@dataclass(frozen=True)
class Position:
    """How far a job has got."""

    state: State = field(default_factory=State)
    rounds: int = 0
    retries: int = 0
    round_time_s: float = 0.0
    stage: Mapping[str, Any] = field(default_factory=dict)
    """With `arrays`, what a job of several fits has to remember of the earlier ones. It is stored as JSON."""
    arrays: Mapping[str, Floats] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    """The family's, where they are being estimated. They hold for every query."""
    verified: float = 0.0
    """The share of rows that two workers confirmed in all final sums so far."""
    wrong_workers: tuple[str, ...] = ()
