"""A run in a folder, which main nodes on several machines may share.

A contender claims an epoch by making the directory `.epoch-N`, which only one can do, and then removes those
of lower epochs. A leader's every write is a rename out of its own directory, so from then on they all fail.
"""

import contextlib
import errno
import functools
import os
import re
import shutil
import socket
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from nestcore.errors import InputError
from nestcore.records.files import RunFiles
from nestcore.records.storage import sync_folder, writing

from .base import Store, is_locked, take_lock
from .lease import DamagedLeaseError, FinalStatus, Lease, Sighting, deposed_by

_EPOCH = re.compile(r"\.epoch-(\d+)")


@functools.cache
def _machine() -> str:
    """Containers on one kernel share its locks and its boot id."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return socket.gethostname()


class FolderStore(Store):
    def __init__(self, path: Path) -> None:
        self.name, self.path, self._file = str(path), path, path / ".lease.json"
        self._lock: IO[Any] | None = None
        self._writing = threading.Lock()
        self._is_new = self._has_standbys = False

    def check(self, for_standby: bool) -> None:
        self._has_standbys = for_standby
        try:
            self._is_new |= not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            (self.path / ".lock").open("a").close()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {self.path} as --out: {cause}") from None

    def _directories(self) -> dict[Path, int]:
        with contextlib.suppress(FileNotFoundError):
            found = filter(None, map(_EPOCH.fullmatch, os.listdir(self.path)))
            return {self.path / name[0]: int(name[1]) for name in found}
        return {}

    def _read_lease(self) -> Lease | None:
        try:
            return Lease.parse(self._file.read_bytes(), str(self._file))
        except (FileNotFoundError, DamagedLeaseError):  # renewals are not synced, so a power cut may tear one
            return None

    def look(self) -> Sighting:
        # In this order, since a leader writes its last lease before it gives up its directory and the lock.
        claimed_epoch = max(self._directories().values(), default=0)
        lease, is_taken = self._read_lease(), is_locked(self.path)
        is_local = lease is not None and lease.locked_on == _machine() and lease.epoch >= claimed_epoch
        return Sighting(lease, lease, claimed_epoch, is_taken, is_local and not is_taken)

    def claim(self, seen: Sighting, lease: Lease) -> bool:
        own = self.path / f".epoch-{lease.epoch}"
        # A slow contender may make a removed directory again, which must not revive its first owner.
        self.private, self._found, self._lease = own / lease.token, seen.lease, lease
        self._has_begun, self._may_wake = False, seen.is_held and not seen.holder_has_exited
        with writing(self._file):
            try:
                own.mkdir(parents=True)
            except FileExistsError:
                return False
            try:
                self.private.mkdir()
                if self._is_uncontested(seen):
                    self._fence(lease.epoch)
                    if self._is_uncontested(seen):  # the last leader may have ended the run meanwhile
                        self._write()
                        return True
            except FileNotFoundError:  # a higher epoch has removed the directory
                pass
            except OSError:
                self._leave()
                raise
        self._leave()
        return False

    def _is_uncontested(self, seen: Sighting) -> bool:
        now = self.look()
        before, after = (one.lease and (one.lease.token, one.lease.is_released) for one in (seen, now))
        return now.claimed_epoch == self._lease.epoch and before == after

    def _fence(self, epoch: int) -> None:
        for directory in [directory for directory, other in self._directories().items() if other < epoch]:
            # The rename is atomic. Deleting is not, but it alone reaches a client of NFS with a cached name.
            with contextlib.suppress(FileNotFoundError):
                moved = directory.rename(self.private / directory.name)
                shutil.rmtree(moved, ignore_errors=True)

    def fetch(self) -> None:
        """A leader that may wake up still has the logs open, so copies take their place."""
        with self._as_leader():
            for log in filter(Path.exists, RunFiles(self.path).logs if self._may_wake else ()):
                shutil.copyfile(log, self.private / log.name).replace(log)

    def _write(self, **changes: Any) -> None:
        with self._writing:
            self._lock = self._lock or take_lock(self.path)
            locked_on = _machine() if self._lock else ""
            self._lease = replace(self._lease, serial=self._lease.serial + 1, locked_on=locked_on, **changes)
            self._put(self._lease)

    def _put(self, lease: Lease | None) -> None:
        draft = self.private / self._file.name
        if lease:
            draft.write_bytes(lease.to_bytes())
            draft.replace(self._file)
        else:
            self._file.replace(draft)

    @contextlib.contextmanager
    def _as_leader(self) -> Iterator[None]:
        with writing(self._file):
            try:
                yield
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ESTALE):
                    raise
                raise deposed_by(self._read_lease(), self._lease) from None

    def renew(self, workers: int) -> None:
        with self._as_leader():
            self._write(workers=workers)

    def begin(self) -> None:
        self._has_begun = True
        with self._as_leader():
            self._write(has_begun=True)

    def save(self, path: Path, write: Callable[[Path], object]) -> None:
        super().save(path, write)
        sync_folder(self.path)

    def release(self, ending: FinalStatus | None) -> None:
        """A main node that has changed nothing, and has nothing to tell, leaves the lease as it found it."""
        is_news = ending is not None and (self._has_standbys or not ending.failure)
        try:
            with self._as_leader():
                if self._has_begun or is_news:
                    self._write(is_released=True, ending=ending)
                else:
                    self._put(self._found)
        finally:
            self._leave()

    def _leave(self) -> None:
        shutil.rmtree(self.private, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.private.parent.rmdir()
        with contextlib.suppress(OSError):
            if self._is_new and os.listdir(self.path) == [".lock"]:
                (self.path / ".lock").unlink()
                self.path.rmdir()
        if self._lock:
            self._lock.close()
            self._lock = None

    def read(self, name: str) -> bytes:
        return (self.path / name).read_bytes()
