"""A run in a bucket. The leader works in a local folder, and a thread uploads what is committed there."""

import hashlib
import itertools
import logging
import os
import re
import shutil
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

from nestcore.errors import FolderBusyError, InputError, NestgradError, RunError, TemporaryError, may_pass
from nestcore.records.files import RunFiles
from nestcore.records.storage import replacing, writing
from nestdata.formats.remote import s3_endpoint

from .base import OpenLog, Store, is_locked, take_lock
from .lease import RENEWALS_PER_TIMEOUT, DeposedError, FinalStatus, Lease, Sighting
from .manifest import BucketManifest, Version
from .objects import open_objects

log = logging.getLogger(__name__)

Result = TypeVar("Result")

PATIENCE_S = 600.0
"""How long the start and the end of a run wait for the store. In between, training does not need it."""
_FAREWELL_S = 10.0
"""How long a main node that is stopped waits for its last checkpoint to be uploaded."""
_RETRY_S = 0.25
_WHOLE = ".whole"
"""Marks a local folder that holds all that the bucket does, and perhaps more."""


class BucketStore(Store):
    def __init__(self, url: str, work_dir: Path) -> None:
        self.name = url
        identity = hashlib.sha256(f"{s3_endpoint()} {url}".encode()).hexdigest()[:12]
        words = re.sub(r"[^\w-]+", "-", url, flags=re.ASCII)[-60:].strip("-")
        self._stem = work_dir / f"{words}-{identity}"
        """Earlier releases kept an unfinished run in this folder, and nowhere else."""
        self._generation = itertools.count(1)

    def check(self, for_standby: bool) -> None:
        self._objects = open_objects(self.name, for_standby)
        self._manifest = BucketManifest(self._objects)
        try:
            self._stem.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {self._stem.parent} as --work-dir: {error.strerror}") from None

    def _folder_of(self, lease: Lease) -> Path:
        name = re.sub(r"\W", "", str(lease.token))
        return self._stem.with_name(f"{self._stem.name}.{name}")

    def look(self) -> Sighting:
        seen = self._manifest.look()
        if seen.lease and (folder := self._folder_of(seen.lease)).joinpath(_WHOLE).exists():
            return replace(seen, holder_has_exited=not is_locked(folder))
        return seen

    def claim(self, seen: Sighting, lease: Lease) -> bool:
        if is_locked(self._stem):
            raise FolderBusyError(f"another main node is using {self.name}: stop it, or choose another --out")
        self._manifest = BucketManifest(self._objects)
        if not self._manifest.claim(seen, lease):
            return False
        self.path, self._predecessor = self._folder_of(lease), seen.lease
        self.private = self.path / ".private"
        self._uploader = _Uploader(self._manifest)
        self._generations: dict[str, int] = {}
        self._has_begun = self._is_dirty = False
        self._lock: IO[Any] | None = None
        return True

    def fetch(self) -> None:
        inherited = self._inheritance()
        with writing(self.path):
            if inherited:
                self._lock = take_lock(inherited)
                inherited.rename(self.path)
                shutil.rmtree(self.private, ignore_errors=True)
            self.private.mkdir(parents=True)
        self._lock = self._lock or take_lock(self.path)
        if inherited:
            self.commit()
        else:
            self._patiently(self._download)
        with writing(self.path):
            (self.path / _WHOLE).touch()
        for folder in self._stem.parent.glob(f"{self._stem.name}.*"):
            if folder != self.path and (folder / _WHOLE).exists() and not is_locked(folder):
                shutil.rmtree(folder, ignore_errors=True)

    def _inheritance(self) -> Path | None:
        """The local folder of the main node before this one, which may be ahead of the bucket."""
        if self._predecessor:
            folder = self._folder_of(self._predecessor)
            if (folder / _WHOLE).exists() and not is_locked(folder):
                return folder
        if RunFiles(self._stem).checkpoint.exists() and self._manifest.lease.files is None:
            stored = self._patiently(partial(self._objects.get, RunFiles(self._stem).summary.name))
            base = self._stem / ".bucket-summary"  # of the bucket's run that the local one may replace
            if not stored or (base.exists() and base.read_bytes() == stored[0]):
                return self._stem
        return None

    def _download(self) -> None:
        sizes = self._manifest.sizes()
        for path in RunFiles(self.path).of_main_node:
            if path.name in sizes:
                with replacing(path) as file:
                    file.writelines(self._manifest.read(path.name, sizes[path.name]))

    def _patiently(self, request: Callable[[], Result]) -> Result:
        deadline = time.monotonic() + PATIENCE_S
        while True:
            try:
                return request()
            except TemporaryError:
                if time.monotonic() >= deadline:
                    raise
            time.sleep(_RETRY_S)

    def renew(self, workers: int) -> None:
        lease = self._manifest.lease
        is_fresh = time.monotonic() - self._manifest.renewed_at < lease.timeout_s / RENEWALS_PER_TIMEOUT / 2
        if workers != lease.workers or not is_fresh:  # a commit is a renewal too
            self._manifest.renew(workers=workers)

    def _changed(self, path: Path) -> None:
        self._generations[path.name], self._is_dirty = next(self._generation), True

    def save(self, path: Path, write: Callable[[Path], object]) -> None:
        super().save(path, write)
        self._changed(path)

    def open_log(self, path: Path, opener: Callable[[Path], OpenLog]) -> OpenLog:
        self._changed(path)
        return super().open_log(path, opener)

    def begin(self) -> None:
        self._has_begun = True

    def _snapshot(self) -> dict[str, Version]:
        files = {}
        for path in filter(Path.exists, RunFiles(self.path).of_main_node):
            file = _OpenFile(path)
            files[path.name] = Version(self._generations.get(path.name, 0), file.size, file.read)
        return files

    def commit(self) -> None:
        self._is_dirty = False
        self._uploader.submit(self._snapshot(), self._has_begun)

    def publish(self) -> None:
        if self._is_dirty:
            self.commit()
        try:
            self._uploader.wait(PATIENCE_S)
            if self._manifest.lease.files is not None:
                names = [path.name for path in reversed(RunFiles(self.path).of_main_node)]
                self._patiently(partial(self._manifest.publish, self._snapshot(), names))
        except DeposedError:
            raise
        except NestgradError as error:
            kind = TemporaryError if may_pass(error) else RunError
            raise kind(f"{error}. The finished run is safe in {self.path}; --resume uploads it") from None

    def release(self, ending: FinalStatus | None) -> None:
        is_needed = True
        try:
            self._uploader.wait(_FAREWELL_S)
            is_needed = False
            release = partial(self._manifest.renew, is_released=True, ending=ending)
            self._patiently(release) if ending and not ending.failure else release()
        except DeposedError:
            is_needed = False
            raise
        except NestgradError:
            if is_needed:
                log.warning("the latest checkpoint is only in %s, where --resume finds it", self.path)
            raise
        finally:
            self._uploader.stop()
            if not is_needed:
                shutil.rmtree(self.path, ignore_errors=True)
            if self._lock:
                self._lock.close()

    def read(self, name: str) -> bytes:
        if not (found := self._patiently(partial(self._objects.get, name, 2**24))):
            raise InputError(f"{self.name}/{name} is missing: the run has been deleted")
        return found[0]


class _OpenFile:
    """Keeps a file's content while a snapshot refers to it, although its name goes to a newer one."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self.size = os.fstat(self._file.fileno()).st_size
        weakref.finalize(self, self._file.close)

    def read(self, offset: int, count: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(count)


class _Uploader:
    """Uploads the latest snapshot, again and again if need be. Older ones that still wait are dropped."""

    def __init__(self, manifest: BucketManifest) -> None:
        self._manifest, self._news = manifest, threading.Condition()
        self._pending: tuple[dict[str, Version], bool] | None = None
        self._error: NestgradError | None = None
        self._is_stopped = False
        threading.Thread(target=self._run, name="nestgrad-upload", daemon=True).start()

    def submit(self, files: dict[str, Version], has_begun: bool) -> None:
        with self._news:
            self._pending = files, has_begun
            self._news.notify_all()

    def wait(self, timeout_s: float) -> None:
        with self._news:
            self._news.wait_for(
                lambda: not self._pending or (self._error and not may_pass(self._error)), timeout_s
            )
            if self._pending:
                raise self._error or TemporaryError(f"the store has not answered for {timeout_s:g} s")

    def stop(self) -> None:
        with self._news:
            self._is_stopped = True
            self._news.notify_all()

    def _run(self) -> None:
        while not isinstance(self._error, DeposedError):
            with self._news:
                self._news.wait_for(lambda: self._pending or self._is_stopped)
                if self._is_stopped or not (snapshot := self._pending):
                    return
            error = None
            try:
                self._manifest.commit(*snapshot)
            except NestgradError as failure:
                error = failure
            except OSError as failure:
                error = RunError(f"cannot read the run's local files: {failure.strerror}")
            if error and not self._error and not isinstance(error, DeposedError):
                log.warning("training goes on, but checkpoints are only local for now: %s", error)
            elif self._error and not error:
                log.info("checkpoints reach the store again")
            with self._news:
                self._error = error
                if not error and self._pending is snapshot:
                    self._pending = None
                self._news.notify_all()
            if error:
                time.sleep(_RETRY_S)
