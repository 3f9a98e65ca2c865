"""`--out` as a bucket URL. The run works in a local folder, and moves to the bucket when it has finished.

An object store has no lock and no atomic rename, which checkpoints need. So an unfinished run is always
local, and a finished one is always in the bucket, from where `--resume` fetches it.
"""

import contextlib
import hashlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from nestcore.errors import InputError, NestgradError, TemporaryError

from ..settings import Settings
from .checkpoint import Checkpoint
from .folder import RunFolder


class BucketFolder(RunFolder):
    def __init__(self, url: str, work_dir: Path, settings: Settings, resume: bool, overwrite: bool) -> None:
        from pyarrow import fs

        self.url = url.partition("?")[0].rstrip("/")
        with self._reporting(InputError):
            self._store, root = fs.FileSystem.from_uri(url)
        self._root = root.rstrip("/")
        # The query may name the endpoint, so it is part of what tells two places apart.
        digest = hashlib.sha256(f"{self.url}?{url.partition('?')[2]}".encode()).hexdigest()[:12]
        name = re.sub(r"[^\w-]+", "-", self._root)[-60:].strip("-")
        super().__init__(work_dir / f"{name}-{digest}", settings, resume, overwrite)
        self._fetched_summary: bytes | None = None
        self._published = False

    @contextlib.contextmanager
    def _reporting(self, kind: type[NestgradError], advice: str = "") -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            if isinstance(error, NestgradError):
                raise
            raise kind(f"cannot use {self.url} as --out: {error}{advice}") from None

    def _stored_names(self) -> list[str]:
        from pyarrow import fs

        entries = self._store.get_file_info(fs.FileSelector(self._root, allow_not_found=True))
        return [entry.base_name for entry in entries if entry.is_file]

    def _find_checkpoint(self) -> Checkpoint | None:
        with self._reporting(InputError):
            self._try_writing()
            names = self._stored_names()
            if self.summary.name in names and not self._overwrite:
                if not self._resume:
                    raise InputError(
                        f"{self.url} holds a finished run: use --overwrite to replace it, or another --out"
                    )
                if not self.checkpoint.exists():
                    self._fetch(names)
        try:
            return super()._find_checkpoint()
        except InputError:
            self._drop_copy()
            raise

    def _try_writing(self) -> None:
        """Learn of a missing bucket or permission now, and not after hours of training."""
        probe = f"{self._root}/.nestgrad-probe"
        if self._store.type_name == "local":
            self._store.create_dir(self._root)
        self._store.open_output_stream(probe).close()
        with contextlib.suppress(OSError):  # the right to delete is not needed
            self._store.delete_file(probe)

    def _fetch(self, names: list[str]) -> None:
        """The checkpoint comes last, since it is what says that the local folder holds a run."""
        draft = self.path / ".download"
        for file in sorted(self._files, key=lambda file: file == self.checkpoint):
            if file.name in names:
                with (
                    self._store.open_input_stream(f"{self._root}/{file.name}") as source,
                    draft.open("wb") as target,
                ):
                    shutil.copyfileobj(source, target)
                draft.replace(file)
        self._fetched_summary = self.summary.read_bytes()

    def _is_mere_copy(self) -> bool:
        return self.summary.exists() and self.summary.read_bytes() == self._fetched_summary

    def _drop_copy(self) -> None:
        if self._published or self._is_mere_copy():
            shutil.rmtree(self.path, ignore_errors=True)

    def upload(self) -> None:
        """The summary goes last, since it is what marks a run as finished."""
        if self._is_mere_copy():
            return
        files = [file for file in self.path.iterdir() if file.is_file() and not file.name.startswith(".")]
        advice = f". The finished run is safe in {self.path}; repeat the command with --resume to upload it"
        with self._reporting(TemporaryError, advice):
            replaced = {file.name for file in self._files}.intersection(self._stored_names())
            for name in sorted(replaced, key=lambda name: name != self.summary.name):
                if name == self.summary.name or not (self.path / name).exists():
                    self._store.delete_file(f"{self._root}/{name}")
            for file in sorted(files, key=lambda file: file == self.summary):
                with (
                    file.open("rb") as source,
                    self._store.open_output_stream(f"{self._root}/{file.name}") as target,
                ):
                    shutil.copyfileobj(source, target)
        self._published = True

    def __exit__(self, *exception: object) -> None:
        self._drop_copy()
        super().__exit__(*exception)


def open_run_folder(
    out: str | Path, settings: Settings, resume: bool, overwrite: bool, work_dir: Path | None = None
) -> RunFolder:
    """The folder for `--out`, yet to be entered."""
    if isinstance(out, str) and re.match(r"[a-zA-Z][a-zA-Z0-9+.-]+://", out):
        return BucketFolder(out, work_dir or Path.home() / ".cache" / "nestgrad", settings, resume, overwrite)
    return RunFolder(Path(out), settings, resume, overwrite)


def publish(folder: RunFolder) -> str:
    """Put a finished run where `--out` says, and return where its model is."""
    if not isinstance(folder, BucketFolder):
        return str(folder.model)
    folder.upload()
    return f"{folder.url}/{folder.model.name}"
