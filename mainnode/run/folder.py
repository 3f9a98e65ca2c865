"""`--out` while this main node leads: whether its run starts, resumes or is left alone, and how it ends."""

import contextlib
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Self

from nestcore.errors import InputError, NestgradError, may_pass
from nestcore.records.files import MODEL_FILE, RunFiles
from nestcore.records.storage import replacing, writing
from nestcore.records.summary import Summary, read_summary
from nestdata.formats.storage import address_of, is_url

from ..observer import Loading, Observer
from ..optimisers.objective import DivergedError
from ..settings import Settings
from ..store.base import Store
from ..store.folder import FolderStore
from ..store.leadership import Leadership, lead
from ..store.lease import DeposedError, FinalStatus
from .checkpoint import Checkpoint

_GOALS = ("max_iter", "tol", "standard_errors", "covariance", "cluster_by")
"""With another of these, a finished run has more to do."""


class RefusalError(InputError):
    """This command does not fit the stored run, which says nothing against that run."""


def open_store(out: str | Path, work_dir: Path | None = None) -> Store:
    place = address_of(out) if isinstance(out, str) and is_url(out) else out
    if isinstance(place, str) and is_url(place):
        from ..store.bucket import BucketStore

        return BucketStore(place, work_dir or Path.home() / ".cache/nestgrad")
    return FolderStore(Path(place))


class RunFolder(Observer):
    """Holds the run's lease while entered. Nothing stored is touched before `begin`.

    The run's files are read from `path`, and written only through `store`. As an observer it ends the
    work of a main node that has been deposed.
    """

    def __init__(
        self,
        out: Path | Store | Leadership,
        settings: Settings,
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        self._out, self._settings, self._resume, self._overwrite = out, settings, resume, overwrite
        self._stored: Checkpoint | None = None
        self._has_begun = self._is_released = False

    def __enter__(self) -> Self:
        out = FolderStore(self._out) if isinstance(self._out, Path) else self._out
        self.leadership = out if isinstance(out, Leadership) else lead(out)
        self.store, self.path = self.leadership.store, self.leadership.store.path
        files = RunFiles(self.path)
        self.model, self.summary, self.run = files.model, files.summary, files.run
        self.checkpoint, self._files = files.checkpoint, files.of_main_node
        self.scratch = self.store.private / "spool"
        """On the same disk as the results, since /tmp is often memory or read-only."""
        with contextlib.ExitStack() as stack:
            stack.push(self.__exit__)
            self.store.fetch()
            self._stored = self._find_checkpoint()
            shutil.rmtree(self.path / ".spool", ignore_errors=True)  # of an earlier release that was killed
            with writing(self.scratch):
                self.scratch.mkdir(0o700)
            stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, Exception):
            self.give_up(error)
        else:
            with contextlib.suppress(DeposedError):
                self._release(None)

    def give_up(self, error: Exception) -> FinalStatus | None:
        """Returns how the run has ended, once the store has that. Only then may the workers be told.

        Whatever error a deposed main node meets, this raises `DeposedError` in its place.
        """
        return ending if self._release(ending := self._ending_by(error)) else None

    def _release(self, ending: FinalStatus | None) -> bool:
        was_held, self._is_released = not self._is_released, True
        try:
            if was_held:
                self.leadership.release(ending)
        except DeposedError:
            raise
        except NestgradError:  # the lease will expire by itself
            return False
        return was_held

    def _ending_by(self, error: Exception) -> FinalStatus | None:
        """None if another main node may well do better."""
        if not isinstance(error, NestgradError) or isinstance(error, RefusalError) or may_pass(error):
            return None
        if self._stored and not self._has_begun and not self.summary.exists():
            return None  # a slip in this command must not end a run that is under way
        return FinalStatus(
            error.exit_code, str(error), isinstance(error, DivergedError) or not self._has_begun
        )

    def _find_checkpoint(self) -> Checkpoint | None:
        finished, name = self.summary.exists(), self.store.name
        if not any(file.exists() for file in self._files):
            return None
        # A leader that finished and was lost before it could say so has done what --overwrite asked.
        is_own = self.leadership.lease.has_begun and bool(self.leadership.lease.reason)
        if self._overwrite and (not self._resume or (finished and not is_own)):
            return None
        try:
            if not self._resume:
                state, advice = (
                    ("a finished", "") if finished else ("an unfinished", "--resume to continue it, ")
                )
                raise InputError(
                    f"{name} holds {state} run: use {advice}--overwrite to replace it, or another --out"
                )
            if not self.checkpoint.exists():
                raise InputError(
                    f"{name} holds a run but no checkpoint.npz: use --overwrite or another --out"
                )
            stored = Checkpoint.load(self.checkpoint)
            if differences := stored.other_settings(self._settings.to_json()):
                raise self._mismatch("; ".join(differences))
        except InputError as error:
            if self._overwrite:
                return None
            raise RefusalError(str(error)) from error
        return stored

    def _mismatch(self, what: str) -> InputError:
        return RefusalError(
            f"cannot resume the run in {self.store.name}: {what}. "
            "Repeat its options, or use --overwrite or another --out"
        )

    def waiting(self) -> None:
        self.leadership.check()

    def loading(self, progress: Loading) -> None:
        self.leadership.check()

    def round_ended(self, outcome: object, point: object, started_at: float) -> None:
        self.leadership.check()

    def stored_scan(self) -> bytes | None:
        """What an earlier main node of this run learnt of the data."""
        path = RunFiles(self.path).scan
        return path.read_bytes() if self._stored and path.exists() else None

    def keep_scan(self, scan: bytes | None) -> None:
        def write(path: Path) -> None:
            with replacing(path) as file:
                file.write(scan or b"")

        if scan and scan != self.stored_scan():
            self.store.save(RunFiles(self.path).scan, write)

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
            is_unchecked = stored.get("verify") == "off" and wanted.verifies
            if self._stored and same_goal and not is_unchecked and self.model.exists():
                return summary
        return None

    def begin(self) -> None:
        """Clear the way. The summary goes first, since it is what marks a run as finished."""
        for file in self._files[:1] if self._stored else self._files:
            self.store.remove(file)
        self.store.begin()
        self._has_begun = True

    def finish(self) -> str:
        """Put the finished run where `--out` says, tell the standbys, and return where the model is."""
        self.store.publish()
        self._release(FinalStatus())
        return model_in(self.store)


def model_in(store: Store) -> str:
    return f"{store.name.rstrip('/')}/{MODEL_FILE}"
