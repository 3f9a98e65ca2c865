"""The `--out` folder: who may use it, and whether a run in it starts, resumes or is left alone."""

import contextlib
import fcntl
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Self

from nestcore.errors import FolderBusyError, InputError
from nestcore.records.files import RunFiles
from nestcore.records.summary import Summary, read_summary

from ..settings import Settings
from .checkpoint import Checkpoint

_GOALS = ("max_iter", "tol", "standard_errors")
"""With another of these, a finished run has more to do."""


class RunFolder:
    """Holds the folder's lock while entered. Nothing stored is touched before `begin`."""

    def __init__(self, path: Path, settings: Settings, resume: bool = False, overwrite: bool = False) -> None:
        self.path, self._settings, self._resume, self._overwrite = path, settings, resume, overwrite
        files = RunFiles(path)
        self.model, self.summary, self.run = files.model, files.summary, files.run
        self.checkpoint, self._files = files.checkpoint, files.of_main_node
        self.scratch = path / ".spool"
        """On the same disk as the results, since /tmp is often memory or read-only."""
        self._stored: Checkpoint | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            try:
                is_new = not self.path.exists()
                self.path.mkdir(parents=True, exist_ok=True)
                # The kernel frees this lock however its holder dies, so it is never stale.
                lock = stack.enter_context((self.path / ".lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FolderBusyError(
                    f"another main node is using {self.path}: stop it, or choose another --out"
                ) from None
            except OSError as error:
                cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
                raise InputError(f"cannot use {self.path} as --out: {cause}") from None
            stack.callback(self._tidy, is_new)
            self._stored = self._find_checkpoint()
            shutil.rmtree(self.scratch, ignore_errors=True)  # a killed main node leaves it behind
            self.scratch.mkdir(0o700)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def _tidy(self, is_new: bool) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        if is_new and [entry.name for entry in self.path.iterdir()] == [".lock"]:
            shutil.rmtree(self.path, ignore_errors=True)

    def _find_checkpoint(self) -> Checkpoint | None:
        finished = self.summary.exists()
        if not any(file.exists() for file in self._files):
            return None
        if self._overwrite and (finished or not self._resume):
            return None
        try:
            if not self._resume:
                state, advice = (
                    ("a finished", "") if finished else ("an unfinished", "--resume to continue it, ")
                )
                raise InputError(
                    f"{self.path} holds {state} run: use {advice}--overwrite to replace it, or another --out"
                )
            if not self.checkpoint.exists():
                raise InputError(
                    f"{self.path} holds a run but no checkpoint.npz: use --overwrite or another --out"
                )
            stored = Checkpoint.load(self.checkpoint)
            if differences := stored.other_settings(self._settings.to_json()):
                raise self._mismatch("; ".join(differences))
        except InputError:
            if self._overwrite:
                return None
            raise
        return stored

    def _mismatch(self, what: str) -> InputError:
        return InputError(
            f"cannot resume the run in {self.path}: {what}. "
            "Repeat its options, or use --overwrite or another --out"
        )

    def resumable(self, matches: Callable[[str], bool]) -> Checkpoint | None:
        """The checkpoint to go on from, now that the data can say whether a fingerprint `matches` it."""
        if self._stored and not matches(self._stored.fingerprint):
            if not self._overwrite:
                raise self._mismatch("it was trained on other data, or on this data read with other options")
            self._stored = None
        return self._stored

    def finished_summary(self) -> Summary | None:
        """The summary of the resumed run, if that has nothing left to do."""
        with contextlib.suppress(OSError, InputError):
            summary = read_summary(self.summary)
            stored, wanted = summary.description.settings, self._settings
            same_goal = all(stored.get(n, getattr(Settings, n)) == getattr(wanted, n) for n in _GOALS)
            if self._stored and same_goal and self.model.exists():
                return summary
        return None

    def begin(self) -> None:
        """Clear the way. The summary goes first, since it is what marks a run as finished."""
        for file in self._files[:1] if self._stored else self._files:
            file.unlink(missing_ok=True)
