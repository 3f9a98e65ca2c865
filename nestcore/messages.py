"""The protocol's messages as the state machines see them. proto/ says what each field means."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from nestcore.batch import Floats

PROTOCOL_VERSION = 1


@dataclass(frozen=True, slots=True)
class Shard:
    digest: str
    size: int


@dataclass(frozen=True, slots=True)
class Chunk:
    key: str
    size: int
    rows: int = 0
    first_row: int = 0
    source: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """Empty for a shard of the first release, whose key is its SHA-256."""


@dataclass(frozen=True, slots=True)
class Problem:
    """What the rows are, and which loss is summed over them."""

    features: int
    classes: int
    """0 where the labels are quantities."""
    loss: str = "logistic"
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)


@dataclass(frozen=True, slots=True, eq=False)
class Query:
    kind: str = "gradient"
    size: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, Floats] = field(default_factory=dict)

    def answer_size(self, theta: Floats) -> int:
        return self.size or theta.size + 1


GRADIENT = Query()
"""The one query that the first release knows."""


@dataclass(frozen=True, slots=True)
class Join:
    identity: str
    name: str
    held_digests: frozenset[str] = frozenset()
    returning: bool = False
    protocol_version: int = PROTOCOL_VERSION
    abilities: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Ready:
    lease: int


@dataclass(frozen=True, slots=True)
class Progress:
    round: int


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    round: int
    tasks: int
    vector: Floats
    plain: bool = False
    attempt: int = 0


@dataclass(frozen=True, slots=True)
class Welcome:
    protocol_version: int = PROTOCOL_VERSION
    abilities: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True, eq=False)
class Grant:
    lease: int
    slot: int
    tasks: tuple[tuple[Chunk, ...], ...]
    coefficients: tuple[Floats, ...]
    signals: bool
    problem: Problem
    seed: int
    shards: tuple[Shard, ...] = ()
    """Sent in place of `tasks` to a worker without the ability "chunks"."""


@dataclass(frozen=True, slots=True)
class Standby:
    pass


@dataclass(frozen=True, slots=True, eq=False)
class Assign:
    round: int
    theta: Floats | None
    attempt: int = 0
    query: Query = GRADIENT


@dataclass(frozen=True, slots=True)
class Terminate:
    round: int
    tasks: int
    plain: bool = False


@dataclass(frozen=True, slots=True)
class Shutdown:
    failure: str = ""


Report: TypeAlias = Join | Ready | Progress | Result
"""From a worker to the main node."""
Order: TypeAlias = Welcome | Grant | Standby | Assign | Terminate | Shutdown
"""From the main node to a worker."""
