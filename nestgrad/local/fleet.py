"""Starts local workers, by way of one supervisor process, and makes sure that none outlives its owner."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

from nestcore.delays import Faults
from nestcore.errors import InputError, RunError
from nestcore.rows.folders import private_folder
from nestgrad.local.blas import blas_environment
from nestgrad.local.permits import Permits

# The child imports this very installation and, thanks to -P, nothing from the working directory.
_BOOTSTRAP = (
    "import sys; sys.path.insert(0, sys.argv[1]); import nestgrad, nestdata, nestcore; del sys.path[0]; "
    "from nestgrad.local.supervisor import main; main()"
)


class Fleet:
    """Create it early: the supervisor does its imports while the owner does its own."""

    def __init__(self, workers: int, faults: Faults, threads: int = 1, zone: str = "") -> None:
        if 1 in (faults.fail_prob, faults.crash_prob):
            raise InputError("with --fail-prob 1 or --crash-prob 1 on every worker, no round could ever end")
        faults.check()
        self._permits: Permits | None = None
        self._cleanup = contextlib.ExitStack()
        self._orders = {"workers": workers, "faults": asdict(faults), "zone": zone}
        self._supervisor = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP, str(Path(__file__).parents[2])],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env={"GRPC_VERBOSITY": "NONE", **os.environ, **blas_environment(threads)},
            start_new_session=True,  # Ctrl-C reaches the owner alone, which then stops the workers in order
        )

    def connect(
        self, address: str, token: str, scratch: Path | None = None, roots: Iterable[str] = ()
    ) -> None:
        """The fleet's private folder is made in `scratch`, by default among the temporary files.

        The token goes through a pipe, so it is in no process's arguments or environment.
        """
        assert self._supervisor.stdin
        folder = self._cleanup.enter_context(private_folder(scratch))
        self._permits = Permits(folder)
        self.share(roots)
        with contextlib.suppress(BrokenPipeError):  # `check` reports that
            orders = {**self._orders, "address": address, "token": token, "folder": str(folder)}
            os.write(self._supervisor.stdin.fileno(), json.dumps(orders).encode() + b"\n")

    @property
    def folder(self) -> Path:
        """The workers map the files in it. It goes when the fleet does, even if the owner is killed."""
        assert self._permits
        return self._permits.folder

    def allow(self, function: str, import_path: Sequence[str]) -> None:
        """Let the workers import this MODULE:FUNCTION, from these folders first."""
        assert self._permits
        self._permits.add_function(function, import_path)

    def share(self, roots: Iterable[str]) -> None:
        """Let the workers read under these paths and URLs."""
        assert self._permits
        self._permits.add_roots(roots)

    def check(self) -> None:
        if (code := self._supervisor.poll()) is not None:
            raise RunError(f"the local workers stopped: their supervisor exited with status {code}")

    def close(self) -> None:
        assert self._supervisor.stdin
        self._supervisor.stdin.close()
        if self._supervisor.poll() is None:
            self._supervisor.terminate()  # a process forked from the owner may hold the pipe open
        try:
            self._supervisor.wait(timeout=5.0)
        except subprocess.TimeoutExpired:
            os.killpg(self._supervisor.pid, signal.SIGKILL)
            self._supervisor.wait()
        self._cleanup.close()
