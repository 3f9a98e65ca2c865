"""Child processes that cannot outlive this one, even when it is killed with SIGKILL."""

import contextlib
import os
import subprocess
import threading
from collections.abc import Mapping, Sequence
from typing import Any

# When its owner dies, a group with a stopped member is sent SIGHUP, which the guard has to survive.
_GUARD = "trap '' HUP INT TERM; echo; read -r line; kill -s KILL 0"


def clean_environment() -> dict[str, str]:
    """Our own options are variables too, and must not reach the services a second time, or unasked."""
    return {name: value for name, value in os.environ.items() if not name.startswith("NESTGRAD_")}


class Children:
    """They share a process group with a guard, which kills that group as soon as our pipe to it closes.

    Being outside the terminal's group, they also never see Ctrl-C.
    """

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = environment
        self._started: list[subprocess.Popen[bytes]] = []
        self._starting = threading.Lock()
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD], stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
        )
        assert self._guard.stdout
        self._guard.stdout.readline()
        self.lifeline = self._guard.stdout
        """Reaches its end when the group has been killed."""

    def start(self, command: Sequence[str], **streams: Any) -> subprocess.Popen[bytes]:
        streams.setdefault("stdin", subprocess.DEVNULL)
        child = subprocess.Popen(command, env=self._environment, process_group=self._guard.pid, **streams)
        with self._starting:
            self._started = [*(other for other in self._started if other.returncode is None), child]
        return child

    def close(self) -> None:
        for child in (self._guard, *self._started):
            for pipe in (child.stdin, child.stdout, child.stderr):
                with contextlib.suppress(OSError):
                    if pipe:
                        pipe.close()
            if child is not self._guard:
                child.kill()  # in case somebody killed the guard
            child.wait()
