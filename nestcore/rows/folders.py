"""Private folders for mapped rows. One that a killed process left behind is removed by the next."""

import contextlib
import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from nestcore.errors import RunError

_PREFIX = "nestgrad-rows-"
_YOUNG_S = 10.0
"""A folder that has just been made may not be locked yet."""


@contextlib.contextmanager
def private_folder(parent: Path | None = None) -> Iterator[Path]:
    """By default among the temporary files."""
    with contextlib.ExitStack() as stack:
        try:
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent)).absolute()
        except OSError as error:
            raise RunError(f"cannot make a folder for the workers' rows ({error}); set TMPDIR") from None
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # a file system without locks is not swept
            stack.enter_context(_locked(folder))
            _sweep(folder.parent)
        yield folder


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[os.stat_result]:
    """The kernel frees this lock however its holder dies."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield os.fstat(descriptor)
    finally:
        os.close(descriptor)


def _sweep(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError), _locked(folder) as status:
            if status.st_uid == os.getuid() and time.time() - status.st_mtime > _YOUNG_S:
                shutil.rmtree(folder)
