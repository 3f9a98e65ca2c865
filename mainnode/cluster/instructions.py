"""What the coordinator tells its caller to do."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

from nestcore import messages as m
from nestcore.errors import NestgradError, RunError

if TYPE_CHECKING:
    from .membership import Member
    from .round import DecodedRound


class ShortageError(RunError):
    """Too few workers that work, for too long."""


@dataclass(slots=True)
class Send:
    member: "Member"
    order: m.Order


@dataclass(slots=True)
class Expel:
    """End this member's stream. It has already been forgotten."""

    member: "Member"
    reason: str
    at_fault: bool
    """If not, the worker should dial again."""


@dataclass(slots=True)
class Deliver:
    """The one answer to a request for a round."""

    outcome: "DecodedRound | NestgradError"


Kind: TypeAlias = Literal[
    "ready", "lost", "waiting", "spare", "retry", "refused", "stalled", "relieved", "copies",
    "zone-safe", "zone-unsafe", "wrong",
]  # fmt: skip


@dataclass(slots=True)
class Announce:
    kind: Kind
    slot: int | None
    text: str
    worker: str | None = None


Instruction: TypeAlias = Send | Expel | Deliver | Announce


def name_slots(slots: list[int]) -> str:
    """Sorted slots in words, with runs shortened: "slots 0-3, 6"."""
    runs: list[list[int]] = []
    for slot in sorted(slots):
        if runs and runs[-1][-1] == slot - 1:
            runs[-1].append(slot)
        else:
            runs.append([slot])
    names = [f"{run[0]}-{run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs]
    return f"slot{'s' * (len(slots) > 1)} {', '.join(names)}"
