"""`--out` as a bucket URL. The run works in a local folder, and moves to the bucket when it has finished.

An object store has no lock and no atomic rename, which checkpoints need. So an unfinished run is always
local, and a finished one is in the bucket, from where `--resume` fetches it.
"""

import contextlib
import hashlib
import re
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from nestcore.errors import InputError, NestgradError, RunError, TemporaryError, may_pass
from nestcore.records.storage import replacing
from nestdata.formats.storage import address_of, is_url

from ..settings import Settings
from .checkpoint import Checkpoint
from .folder import RunFolder

Result = TypeVar("Result")

_PROBE = ".nestgrad-probe"


class Bucket:
    """The files directly under a URL."""

    def __init__(self, url: str) -> None:
        from nestdata.formats.remote import Remote, s3_endpoint

        self.url = url
        self._store, self._root = self._patiently(lambda: Remote().system(url))
        self.identity = hashlib.sha256(f"{s3_endpoint()} {url}".encode()).hexdigest()[:12]

    def _patiently(self, request: Callable[[], Result], verb: str = "write") -> Result:
        from nestdata.formats.remote import patiently

        return patiently(self.url, request, verb)

    def names(self) -> set[str]:
        from pyarrow.fs import FileSelector

        listing = partial(self._store.get_file_info, FileSelector(self._root, allow_not_found=True))
        return {entry.base_name for entry in self._patiently(listing, "read") if entry.is_file}

    def get(self, name: str) -> bytes:
        def request() -> bytes:
            with self._store.open_input_file(f"{self._root}/{name}") as stream:
                return bytes(stream.read())

        return self._patiently(request, "read")

    def put(self, name: str, content: bytes) -> None:
        def request() -> None:
            with self._store.open_output_stream(f"{self._root}/{name}", compression=None) as stream:
                stream.write(content)

        self._patiently(request)

    def delete(self, name: str) -> None:
        self._patiently(partial(self._store.delete_file, f"{self._root}/{name}"))


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


class BucketFolder(RunFolder):
    def __init__(self, url: str, work_dir: Path, settings: Settings, resume: bool, overwrite: bool) -> None:
        self.bucket = Bucket(url)
        name = re.sub(r"[^\w-]+", "-", url, flags=re.ASCII)[-60:].strip("-")
        super().__init__(work_dir / f"{name}-{self.bucket.identity}", settings, resume, overwrite)
        self._base = self.path / ".bucket-summary"
        """The summary of the bucket's run that this one may replace: its own, or one to be overwritten."""

    def _stored_summary(self) -> bytes | None:
        return self.bucket.get(self.summary.name) if self.summary.name in self.bucket.names() else None

    def _is_base(self, summary: bytes) -> bool:
        return self._base.exists() and self._base.read_bytes() == summary

    def _find_checkpoint(self) -> Checkpoint | None:
        # Learn of a missing bucket or permission now, and not after hours of training.
        self.bucket.put(_PROBE, b"")
        with contextlib.suppress(NestgradError):  # a new run needs no right to delete
            self.bucket.delete(_PROBE)
        if stored := self._stored_summary():
            if not (self._resume or self._overwrite):
                raise InputError(
                    f"{self.bucket.url} holds a finished run: use --overwrite to replace it, or another --out"
                )
            if self._overwrite:
                _write(self._base, stored)
            elif not self.checkpoint.exists():
                _write(self._base, stored)
                self._fetch()
        return super()._find_checkpoint()

    def _fetch(self) -> None:
        """The checkpoint comes last, since it is what says that the local folder holds a run."""
        names = self.bucket.names()
        for path in sorted(self._files, key=lambda path: path == self.checkpoint):
            if path.name in names:
                _write(path, self.bucket.get(path.name))

    def _is_mere_copy(self) -> bool:
        return self.summary.exists() and self._is_base(self.summary.read_bytes())

    def _tidy(self, is_new: bool) -> None:
        super()._tidy(is_new)
        if self._is_mere_copy():
            shutil.rmtree(self.path, ignore_errors=True)

    def _mismatch(self, what: str) -> InputError:
        if not self._is_mere_copy():
            return super()._mismatch(what)
        return InputError(
            f"cannot resume the run in {self.bucket.url}: {what}. "
            "Repeat its options, or use --overwrite or another --out"
        )

    def upload(self) -> None:
        summary = self.summary.read_bytes()
        try:
            if (stored := self._stored_summary()) != summary:
                if stored and not self._is_base(stored):
                    raise RunError(f"another run has been stored in {self.bucket.url} since this one began")
                self._put_files()
        except NestgradError as error:
            kind, advice = (TemporaryError, "; --resume uploads it") if may_pass(error) else (RunError, "")
            raise kind(f"{error}. The finished run is safe in {self.path}{advice}") from None
        _write(self._base, summary)

    def _put_files(self) -> None:
        """The summary marks a run as finished. So an old one is deleted first, and the new one goes last."""
        files = [path for path in self.path.iterdir() if path.is_file() and not path.name.startswith(".")]
        stored = self.bucket.names()
        for path in [self.summary, *(path for path in self._files if path not in files)]:
            if path.name in stored:
                self.bucket.delete(path.name)
        for path in sorted(files, key=lambda path: path == self.summary):
            self.bucket.put(path.name, path.read_bytes())


def open_run_folder(
    out: str | Path, settings: Settings, resume: bool, overwrite: bool, work_dir: Path | None = None
) -> RunFolder:
    """The folder for `--out`, yet to be entered."""
    place = address_of(out) if isinstance(out, str) and is_url(out) else out
    if isinstance(place, str) and is_url(place):
        return BucketFolder(place, work_dir or Path.home() / ".cache/nestgrad", settings, resume, overwrite)
    return RunFolder(Path(place), settings, resume, overwrite)


def publish(folder: RunFolder) -> str:
    """Put a finished run where `--out` says, and return where its model is."""
    if not isinstance(folder, BucketFolder):
        return str(folder.model)
    folder.upload()
    return f"{folder.bucket.url}/{folder.model.name}"
