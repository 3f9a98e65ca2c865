"""What a folder and a bucket have in common."""

import contextlib
import fcntl
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

from nestcore.records.storage import writing

from .lease import FinalStatus, Lease, Sighting


class Log(Protocol):
    def rename(self, path: Path) -> None: ...


OpenLog = TypeVar("OpenLog", bound=Log)


class Store(ABC):
    """After a `claim` that succeeds, the run's files are in `path`, until `release`.

    Each file is written in `private` and then renamed, so a main node that has lost that directory can change
    nothing. The methods for the lease raise `DeposedError` once another main node has claimed it.
    """

    name: str
    """As the user knows it."""
    path: Path
    private: Path

    @abstractmethod
    def check(self, for_standby: bool) -> None:
        """Learn of a missing bucket or permission now, and not after hours of training."""

    @abstractmethod
    def look(self) -> Sighting: ...

    @abstractmethod
    def claim(self, seen: Sighting, lease: Lease) -> bool:
        """False if another contender was first."""

    @abstractmethod
    def renew(self, workers: int) -> None: ...

    @abstractmethod
    def release(self, ending: FinalStatus | None) -> None: ...

    @abstractmethod
    def read(self, name: str) -> bytes:
        """A file of a finished run. This needs no lease."""

    @abstractmethod
    def begin(self) -> None:
        """Note that what was there has been replaced or resumed."""

    def fetch(self) -> None:  # noqa: B027
        """Bring the run's files to `path`. This may take long, so the lease must be renewed meanwhile."""

    def commit(self) -> None:  # noqa: B027
        """The files in `path` belong together as they are now. Never waits for the network."""

    def publish(self) -> None:  # noqa: B027
        """Returns once a finished run is where users look for it."""

    def save(self, path: Path, write: Callable[[Path], object]) -> None:
        write(draft := self.private / path.name)
        with writing(path):
            draft.replace(path)

    def remove(self, path: Path) -> None:
        if path.exists():
            with writing(path):
                path.replace(trash := self.private / "removed")
                trash.unlink()

    def open_log(self, path: Path, opener: Callable[[Path], OpenLog]) -> OpenLog:
        """Opens a copy, which takes the log's place. Whoever has the original open no longer reaches it."""
        with writing(path):
            if path.exists():
                shutil.copyfile(path, self.private / path.name)
        log = opener(self.private / path.name)
        log.rename(path)
        return log


def take_lock(folder: Path) -> IO[Any] | None:
    """The kernel frees this lock however its holder dies. None if it is taken, or not to be had."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        lock = stack.enter_context((folder / ".lock").open("a"))
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        stack.pop_all()
        return lock
    return None


def is_locked(folder: Path) -> bool:
    try:
        with (folder / ".lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
