"""The cluster as processes on this machine, on loopback."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from nestgrad.chaos.cluster import ClusterUnderTest
from nestgrad.chaos.hanging import HANGING_MODULE
from nestgrad.chaos.links import RELAY_MODULE

_PYTHON = (sys.executable, "-P", "-m")
_HOST = "127.0.0.1"


class ProcessCluster(ClusterUnderTest):
    def prepare(self) -> None:
        self._start_relay([*_PYTHON, RELAY_MODULE, _HOST, *["0"] * self._link_count])

    def _host_of(self, node: int) -> str:
        return _HOST

    def _command(self, node: int) -> list[str]:
        if node in self._job.main_nodes:
            return [*_PYTHON, "nestgrad", *self._job.main_arguments(str(self._folder), f"{_HOST}:0")]
        return [*_PYTHON, HANGING_MODULE, *self._job.worker_arguments(node, self.links.connect(node, _HOST))]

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
