"""The lease, and when a main node may take it. Pure: the caller supplies the time.

Whoever holds a run's lease is its leader, and renews the lease five times per timeout. Each new holder raises
the epoch, by a write that only one contender can win. Taking the lease too early wastes work but harms
nothing, because the store and the workers accept nothing from a lower epoch.
"""

import json
import math
import secrets
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from nestcore.errors import InputError, RunError
from nestcore.messages import Term
from nestcore.records.files import LEASE_FORMAT
from nestcore.wording import counted, printable

LEASE_TIMEOUT_S = 5.0
RENEWALS_PER_TIMEOUT = 5
LOOKS_PER_TIMEOUT = 20
_LEAST_LOOKS = 8
"""A slow store delays renewals and looks alike, so no single look counts for more than this share."""
REQUEST_TIMEOUT_S = 10.0
"""After an outage, this is how long the leader's last renewal may still hang."""
_STRANDED_S = 3.0


class DeposedError(RunError):
    """Another main node has taken the lease."""


@dataclass(frozen=True)
class FinalStatus:
    """How the run ended, for the standbys."""

    exit_code: int = 0
    failure: str = ""
    is_final: bool = True
    """Otherwise --resume can go on, and the workers wait for that."""


@dataclass(frozen=True)
class StoredRange:
    """An object that holds a range of a file's bytes."""

    key: str
    size: int


@dataclass(frozen=True)
class Lease:
    run: str
    epoch: int
    holder: str
    timeout_s: float
    reason: str = ""
    """Why the holder took it from the one before."""
    token: str = ""
    """Random, since two contenders for one epoch may have the same name."""
    serial: int = 0
    """Makes each renewal a change."""
    workers: int = 0
    """How many are connected to the holder."""
    locked_on: str = ""
    """The machine whose kernel holds a file lock for as long as the holder lives."""
    has_begun: bool = False
    """What is stored belongs to the run under way, and not to one that --overwrite is to replace."""
    is_released: bool = False
    ending: FinalStatus | None = None
    files: Mapping[str, tuple[StoredRange, ...]] | None = None
    """In a bucket, the run's files until they have been published under their own names."""

    @property
    def term(self) -> Term:
        return Term(self.run, self.epoch)

    def to_bytes(self) -> bytes:
        return json.dumps({"format": LEASE_FORMAT, **vars(self)}, default=asdict).encode()

    @classmethod
    def parse(cls, content: bytes, place: str) -> "Lease":
        try:
            values: dict[str, Any] = json.loads(content)
            if (version := values["format"]) == LEASE_FORMAT:
                ending, files = values["ending"], values["files"]
                values |= {
                    "epoch": int(values["epoch"]),
                    "timeout_s": float(values["timeout_s"]),
                    "holder": printable(values["holder"]),
                    "ending": ending and FinalStatus(**ending),
                    "files": files and {name: tuple(StoredRange(**p) for p in files[name]) for name in files},
                }
                return cls(**{name: values[name] for name in cls.__dataclass_fields__})
        except (ValueError, KeyError, TypeError, AttributeError):
            raise DamagedLeaseError(f"{place} is damaged: restore it, or delete it to start over") from None
        raise InputError(
            f"{place} has format {version} and this nestgrad reads up to {LEASE_FORMAT}: upgrade nestgrad"
        )


class DamagedLeaseError(InputError):
    pass


@dataclass(frozen=True)
class Sighting:
    """What one look at the store found."""

    lease: Lease | None
    version: Any = None
    """Differs after every write of the lease."""
    claimed_epoch: int = 0
    """In a folder, the highest epoch that has a directory. Its owner may not have written its lease yet."""
    is_locked: bool = False
    """A process holds the folder's file lock, which is all that earlier releases take."""
    holder_has_exited: bool = False

    @property
    def epoch(self) -> int:
        return max(self.claimed_epoch, self.lease.epoch if self.lease else 0)

    @property
    def is_held(self) -> bool:
        lease = self.lease
        return self.epoch > (lease.epoch if lease and lease.is_released else 0)

    def next_lease(self, holder: str, timeout_s: float, reason: str) -> Lease:
        before = self.lease
        return Lease(
            run=before.run if before else secrets.token_hex(8),
            epoch=self.epoch + 1,
            holder=holder,
            timeout_s=timeout_s,
            reason=reason,
            token=secrets.token_hex(8),
            has_begun=bool(before and before.has_begun and not before.ending),
            files=before.files if before else None,
        )


def deposed_by(successor: Lease | None, own: Lease) -> DeposedError:
    if not successor or successor.run != own.run or successor.token == own.token:
        return DeposedError("this main node steps down: its lease has been taken or deleted")
    because = f", because {printable(successor.reason)}" if successor.reason else ""
    return DeposedError(
        f"this main node (epoch {own.epoch}) steps down: "
        f"{successor.holder} has taken over as epoch {successor.epoch}{because}"
    )


class Contender:
    """Judges the lease by how long it has seen it unchanged, so the machines' clocks need not agree."""

    def __init__(self) -> None:
        self._seen: Sighting | None = None
        self._looked_at, self._unchanged_s = math.inf, 0.0
        self._stranded_since = math.inf
        self.has_seen_a_renewal = False

    def store_failed(self) -> None:
        """The leader probably cannot reach it either."""
        self._looked_at, self._unchanged_s = math.inf, -REQUEST_TIMEOUT_S

    def reason_to_lead(self, seen: Sighting, now: float, stranded: int = 0) -> str | None:
        """None to wait, and empty if nobody leads. `stranded` workers have asked this node for a leader."""
        lease, before = seen.lease, self._seen
        timeout_s = lease.timeout_s if lease else LEASE_TIMEOUT_S
        if before and (before.version, before.epoch) != (seen.version, seen.epoch):
            self._unchanged_s, self.has_seen_a_renewal = 0.0, True
        else:
            self._unchanged_s += min(max(0.0, now - self._looked_at), timeout_s / _LEAST_LOOKS)
        self._seen, self._looked_at = seen, now
        is_outvoted = lease is not None and stranded > lease.workers
        self._stranded_since = min(self._stranded_since, now) if is_outvoted else math.inf

        if not seen.is_held:
            # If the last holder never got the lock, that is still with a frozen one before it.
            is_in_use = seen.is_locked and (not lease or bool(lease.locked_on))
            return None if is_in_use else ""
        if seen.holder_has_exited:
            return "the leader's process had ended"
        if self._unchanged_s >= timeout_s:
            return f"the lease had not been renewed for {timeout_s:g} s"
        if now - self._stranded_since >= _STRANDED_S:
            self._stranded_since = math.inf
            return f"{counted(stranded, 'worker')} could not reach the leader"
        return None
