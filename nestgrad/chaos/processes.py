"""The cluster as processes on this machine, on loopback."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from nestgrad.chaos.cluster import Cluster
from nestgrad.chaos.hanging import HANGING_MODULE
from nestgrad.chaos.links import RELAY_MODULE
from nestgrad.chaos.schedule import MAIN

_PYTHON = (sys.executable, "-P", "-m")


class ProcessCluster(Cluster):
    main_host = "127.0.0.1"

    def prepare(self) -> None:
        self._start_relay([*_PYTHON, RELAY_MODULE, self.main_host, *["0"] * self._job.all_workers])

    def _command(self, node: int) -> list[str]:
        if node == MAIN:
            arguments = self._job.main_arguments(str(self._folder), f"{self.main_host}:0")
        else:
            arguments = self._job.worker_arguments(node, f"{self.main_host}:{self.links.ports[node]}")
        return [*_PYTHON, "nestgrad" if node == MAIN else HANGING_MODULE, *arguments]

    def kill(self, node: int) -> None:
        self._processes[node].kill()
        self._processes[node].wait()

    def send_signal(self, node: int, number: signal.Signals) -> None:
        self._processes[node].send_signal(number)

    def pause(self, node: int) -> None:
        self.send_signal(node, signal.SIGSTOP)

    def resume(self, node: int) -> None:
        self.send_signal(node, signal.SIGCONT)

    def resident_bytes(self, node: int) -> int | None:
        pid = self._processes[node].pid
        try:
            if sys.platform == "linux":
                return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
            return 1024 * int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)]))
        except (OSError, ValueError, subprocess.CalledProcessError):
            return None
