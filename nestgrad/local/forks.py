"""Workers as forks of one process, which has done their imports but never starts gRPC itself.

That makes forking safe. So 256 workers start about as fast as one, share their libraries' memory, and are
back within milliseconds of a crash.
"""

import contextlib
import ctypes
import gc
import os
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

FAILED = 1
_POLL_S = 0.25
_PR_SET_PDEATHSIG = 1


class Forks:
    """`work` is given a fork's index, and returns its exit code. No fork outlives this process."""

    def __init__(self, work: Callable[[int], int]) -> None:
        self._work, self._lifeline = work, os.pipe()
        self._indices: dict[int, int] = {}
        self._signals, wake_up = os.pipe()
        os.set_blocking(wake_up, False)
        signal.set_wakeup_fd(wake_up)
        signal.signal(signal.SIGCHLD, lambda *arguments: None)
        gc.freeze()  # or the collector's marks would give each fork its own copy of every page

    def __len__(self) -> int:
        return len(self._indices)

    def start(self, index: int) -> None:
        if pid := os.fork():
            self._indices[pid] = index
        else:
            self._run(index)

    def wait(self, others: Sequence[int] = ()) -> bool:
        """Pause until a fork ends or a moment has passed. True if one of these descriptors can be read."""
        readable = select.select([self._signals, *others], [], [], _POLL_S)[0]
        if self._signals in readable:
            os.read(self._signals, 4096)
        return any(descriptor in readable for descriptor in others)

    def ended(self) -> Iterator[tuple[int, int]]:
        """The index and exit code of each fork that has ended. The code is negative for a signal."""
        while self._indices and (status := os.waitpid(-1, os.WNOHANG))[0]:
            if status[0] in self._indices:  # the first process of a container also inherits orphans
                yield self._indices.pop(status[0]), os.waitstatus_to_exitcode(status[1])

    def close(self) -> None:
        for pid in self._indices:
            os.kill(pid, signal.SIGKILL)  # they hold nothing worth saving, and a stopped one heeds no other
        while self._indices:
            os.waitpid(self._indices.popitem()[0], 0)

    def _run(self, index: int) -> NoReturn:
        code = FAILED
        try:
            signal.set_wakeup_fd(-1)
            for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, signal.SIG_DFL)
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent gets it too, and ends all
            _die_with_parent(*self._lifeline)
            code = self._work(index)
        except Exception:
            sys.excepthook(*sys.exc_info())
        finally:
            os._exit(code)


def _die_with_parent(read_end: int, write_end: int) -> None:
    def watch() -> None:
        os.read(read_end, 1)  # returns once the parent, the only writer left, is gone
        os._exit(FAILED)

    os.close(write_end)
    threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(AttributeError):  # Linux can also do this for a worker that is stopped
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
