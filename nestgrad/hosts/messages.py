"""What a main node and the agent on a host tell each other, apart from the workers' own traffic."""

import json
from dataclasses import asdict, dataclass, fields
from typing import TypeAlias

from nestcore.delays import Faults

GREETING = b"\nnestgrad agent 1\n"
"""The agent's first bytes. Whatever a login script printed before them is skipped."""


@dataclass(frozen=True)
class Hello:
    cores: int


@dataclass(frozen=True)
class Start:
    workers: int
    zone: str
    token: str
    threads: int
    faults: Faults
    data_roots: list[str]


@dataclass(frozen=True)
class Allow:
    function: str
    import_path: list[str]


Message: TypeAlias = Hello | Start | Allow
_KINDS: dict[str, type[Message]] = {kind.__name__: kind for kind in (Hello, Start, Allow)}


def encode(message: Message) -> bytes:
    return json.dumps({"kind": type(message).__name__, **asdict(message)}).encode()


def decode(payload: bytes) -> Message:
    """Fields that a later release has added are ignored."""
    values = json.loads(payload)
    if faults := values.get("faults"):
        values["faults"] = Faults(**{f.name: faults[f.name] for f in fields(Faults) if f.name in faults})
    kind = _KINDS[values["kind"]]
    return kind(**{field.name: values[field.name] for field in fields(kind)})
