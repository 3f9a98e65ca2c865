"""The protocol's messages as the state machines see them. proto/ says what each field means."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from nestcore.batch import Floats

PROTOCOL_VERSION = 1

# docs/protocol.md says what each ability means.
FIRST_RELEASE_ABILITIES = frozenset({"query:gradient", "loss:logistic"})
SESSION_ABILITIES = frozenset({"heartbeats", "overflow", "pieces", "pool", "queries", "verify"})
"""Those of a worker that depend on neither its queries nor its store."""
MAIN_NODE_ABILITIES = frozenset({"heartbeats", "overflow", "partial", "failures", "pieces"})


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
    verified: bool = False
    """Two holders are to confirm each task's sum. This does not travel."""
    interim: bool = False
    """Although it is verified, no stored number rests on it."""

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
    zone: str = ""
    version: str = ""
    machine: str = ""


@dataclass(frozen=True, slots=True)
class Ready:
    grant_id: int
    loaded: tuple[int, ...] | None = None
    """None for all tasks of the Grant."""


Cause: TypeAlias = Literal["query", "input", "run", "temporary"]


@dataclass(frozen=True, slots=True)
class Failure:
    cause: Cause
    text: str
    grant_id: int
    round: int = 0


@dataclass(frozen=True, slots=True)
class Keepalive:
    pass


@dataclass(frozen=True, slots=True)
class Progress:
    round: int


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    round: int
    tasks: int
    vector: Floats | None
    """None for an overflow."""
    plain: bool = False
    attempt: int = 0
    groups: tuple[int, ...] = ()
    start: int = 0
    total: int = 0
    """Not 0 only on the wire, in a piece of a long vector."""
    perturbed: bool = False


@dataclass(frozen=True, slots=True)
class Term:
    """The time for which one main node leads a run."""

    run: str
    epoch: int

    def succeeds(self, other: "Term") -> bool:
        return self.run == other.run and self.epoch > other.epoch


NO_TERM = Term("", 0)
"""That of a main node that can have no standby."""


@dataclass(frozen=True, slots=True)
class Welcome:
    protocol_version: int = PROTOCOL_VERSION
    abilities: frozenset[str] = frozenset()
    term: Term = NO_TERM
    version: str = ""


Tasks: TypeAlias = Mapping[int, tuple[Chunk, ...]]
"""The chunks of each shard or group, by its number, in the order of loading."""


@dataclass(frozen=True, slots=True, eq=False)
class Grant:
    grant_id: int
    slot: int
    tasks: Tasks
    coefficients: tuple[Floats, ...]
    signals: bool
    problem: Problem
    seed: int
    shards: tuple[Shard, ...] = ()
    """Sent in place of `tasks` to a worker without the ability "chunks"."""
    groups_per_shard: int = 0
    own: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class Hold:
    tasks: Tasks


@dataclass(frozen=True, slots=True)
class Standby:
    pass


@dataclass(frozen=True, slots=True, eq=False)
class Assign:
    round: int
    theta: Floats | None
    attempt: int = 0
    query: Query = GRADIENT
    perturbation: int = 0
    """If not 0, the seed of the tiny changes by which rounding is measured. This does not travel."""


@dataclass(frozen=True, slots=True, eq=False)
class ArrayPiece:
    numbers: Floats
    start: int
    total: int


@dataclass(frozen=True, slots=True)
class Terminate:
    round: int
    tasks: int
    plain: bool = False
    groups: tuple[int, ...] = ()
    perturbed: bool = False


@dataclass(frozen=True, slots=True)
class Requeue:
    round: int
    append: tuple[int, ...] = ()
    skip: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Shutdown:
    failure: str = ""


Report: TypeAlias = Join | Ready | Progress | Result | Failure | Keepalive
"""From a worker to the main node."""
RoundOrder: TypeAlias = Assign | Requeue | Terminate
Order: TypeAlias = Welcome | Grant | Hold | Standby | RoundOrder | ArrayPiece | Keepalive | Shutdown
"""From the main node to a worker."""
