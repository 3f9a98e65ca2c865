"""A run in a bucket, request by request. It has no threads and no local files, so a simulator can drive it.

A bucket cannot make one write depend on another object. So the lease itself lists the objects that make up
the run's files. A leader uploads them under keys that are never used again, and commits them by a compare-
and-swap of the lease. That one write is the fence: what a deposed leader uploads is listed nowhere.
"""

import itertools
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from nestcore.errors import InputError
from nestdata.formats.storage import StorageError

from .lease import RENEWALS_PER_TIMEOUT, DeposedError, Lease, Sighting, StoredRange, deposed_by
from .objects import STATE, Objects, discard

LEASE_KEY = f"{STATE}/lease.json"
_PARTS = f"{STATE}/parts"
_PART_BYTES = 2**22


@dataclass(frozen=True)
class Version:
    """Of a file. Within one generation a file only grows."""

    generation: int
    size: int
    read: Callable[[int, int], bytes]
    """Takes an offset and a count."""


class BucketManifest:
    def __init__(self, objects: Objects, clock: Callable[[], float] = time.monotonic) -> None:
        self._objects, self._clock = objects, clock
        self._writing = threading.Lock()
        self._serials = itertools.count()

    def look(self) -> Sighting:
        if not (found := self._objects.get(LEASE_KEY)):
            return Sighting(None)
        return Sighting(Lease.parse(found[0], f"{self._objects.url}/{LEASE_KEY}"), found[1])

    def claim(self, seen: Sighting, lease: Lease) -> bool:
        self.lease, self.renewed_at = lease, self._clock()
        self._generations: dict[str, int] = {}
        self._deposed: DeposedError | None = None
        self._version = self._objects.swap(LEASE_KEY, lease.to_bytes(), seen.version)
        return self._version is not None

    def renew(self, **changes: Any) -> None:
        with self._writing:
            for _ in range(3):
                if self._deposed:
                    raise self._deposed
                lease, sent_at = replace(self.lease, serial=next(self._serials), **changes), self._clock()
                if version := self._objects.swap(LEASE_KEY, lease.to_bytes(), self._version):
                    self.lease, self._version, self.renewed_at = lease, version, sent_at
                    return
                found = self.look()
                if found.lease and found.lease.token == lease.token:  # a write that timed out has happened
                    self._version = found.version
                else:
                    self._deposed = deposed_by(found.lease, lease)
            raise self._deposed or StorageError(f"cannot write {self._objects.url}: the lease keeps changing")

    def _confirm(self) -> None:
        """After a freeze, the first request asks whether this is still the leader."""
        if self._deposed or self._clock() - self.renewed_at > 2 * self.lease.timeout_s / RENEWALS_PER_TIMEOUT:
            self.renew()

    def sizes(self) -> dict[str, int]:
        """Of the run's files, by name."""
        if self.lease.files is None:
            return self._objects.sizes("")
        return {name: sum(part.size for part in parts) for name, parts in self.lease.files.items()}

    def read(self, name: str, size: int) -> Iterator[bytes]:
        for part in [StoredRange(name, size)] if self.lease.files is None else self.lease.files[name]:
            found = self._objects.get(part.key, part.size)
            if not found or len(found[0]) != part.size:
                self.renew()  # a successor may have deleted it
                raise InputError(
                    f"{self._objects.url}/{part.key} is missing or damaged: "
                    f"restore it, or delete {LEASE_KEY} to start over"
                )
            yield found[0]

    def commit(self, files: Mapping[str, Version], has_begun: bool) -> None:
        before = self.lease.files or {}
        after = {}
        for name, file in files.items():
            is_same = self._generations.get(name) == file.generation
            after[name] = self._upload(name, file, before[name] if is_same else ())
        self.renew(files=after, has_begun=has_begun or self.lease.has_begun)
        self._generations = {name: file.generation for name, file in files.items()}
        kept = set(itertools.chain(*after.values()))
        self._discard([part.key for part in itertools.chain(*before.values()) if part not in kept])

    def _upload(self, name: str, file: Version, stored: Sequence[StoredRange]) -> tuple[StoredRange, ...]:
        """Small parts at the end are merged as a log grows, which keeps their number logarithmic."""
        parts, start = list(stored), sum(part.size for part in stored)
        while (
            parts
            and parts[-1].size <= file.size - start
            and file.size - start + parts[-1].size <= _PART_BYTES
        ):
            start -= parts.pop().size
        for offset in range(start, file.size, _PART_BYTES):
            content = file.read(offset, min(_PART_BYTES, file.size - offset))
            parts.append(
                StoredRange(f"{_PARTS}/{self.lease.epoch}-{next(self._serials)}-{name}", len(content))
            )
            self._confirm()
            self._objects.put(parts[-1].key, content)
        return tuple(parts)

    def publish(self, files: Mapping[str, Version], names: Sequence[str]) -> None:
        """Give the committed files their own names, in the order of `names`, and remove the others.

        Each write is conditional on what was there while this node still led, so that it cannot land late.
        """
        versions = {name: self._objects.version(name) for name in names}
        self.renew()
        if stale := [name for name in names if versions[name] and name not in files]:
            self._objects.delete(stale)
        for name in [name for name in names if name in files]:
            content = files[name].read(0, files[name].size)
            self._confirm()
            if not self._objects.swap(name, content, versions[name]):
                raise StorageError(f"cannot write {self._objects.url}/{name}: it changed meanwhile")
        garbage = list(self._objects.sizes(_PARTS))
        self.renew(files=None)
        self._generations = {}
        self._discard(garbage)

    def _discard(self, keys: Sequence[str]) -> None:
        self._confirm()
        discard(self._objects, keys)
