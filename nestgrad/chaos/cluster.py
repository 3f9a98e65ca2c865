"""What the runner needs of a cluster, whether it is made of processes or of containers."""

import contextlib
import secrets
import signal
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from nestcore.errors import RunError
from nestgrad.chaos.children import Children, clean_environment
from nestgrad.chaos.job import TrainingJob
from nestgrad.chaos.links import Links
from nestgrad.chaos.schedule import name_of
from nestgrad.chaos.throttle import Throttle


class ClusterUnderTest(ABC):
    """A node is a worker's number, or a main node's. Each has a child process that lives as long."""

    links: Links

    def __init__(self, job: TrainingJob, folder: Path) -> None:
        self._job, self._folder = job, folder
        self._token = secrets.token_urlsafe(32)
        self._children = Children({**clean_environment(), "NESTGRAD_TOKEN": self._token})
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._throttles: dict[int, Throttle] = {}

    def check(self) -> None:  # noqa: B027
        """Raise `InputError` if it could never start. Leaves the folder alone."""

    @abstractmethod
    def prepare(self) -> None:
        """Everything short of starting the nodes."""

    def change_job(self, job: TrainingJob) -> None:
        """For the main node's next start. All main nodes must be dead."""
        self._job = job

    def close(self) -> None:
        for node in list(self._throttles):
            with contextlib.suppress(RunError):
                self.speed_up(node)
        self._children.close()

    @property
    def _link_count(self) -> int:
        return self._job.all_workers * len(self._job.main_nodes)

    def lead_to(self, node: int, port: int | None) -> None:
        """Tell the relay where a main node listens."""
        self.links.lead_to((self._host_of(node), port) if port else None, self._job.main_nodes.index(node))

    def log_of(self, node: int) -> Path:
        return self._folder / "logs" / f"{name_of(node).replace(' ', '-')}.log"

    def start(self, node: int) -> None:
        with self.log_of(node).open("ab") as log:
            self._processes[node] = self._children.start(self._command(node), stdout=log, stderr=log)

    def exit_code(self, node: int) -> int | None:
        return self._processes[node].poll()

    def slow_down(self, node: int, factor: float) -> None:
        self._throttles[node] = Throttle(partial(self.pause, node), partial(self.resume, node), factor)

    def speed_up(self, node: int) -> None:
        self._throttles.pop(node).release()

    @abstractmethod
    def kill(self, node: int) -> None:
        """Returns once it is dead."""

    @abstractmethod
    def send_signal(self, node: int, number: signal.Signals) -> None: ...

    @abstractmethod
    def pause(self, node: int) -> None: ...

    @abstractmethod
    def resume(self, node: int) -> None: ...

    @abstractmethod
    def resident_bytes(self, node: int) -> int | None: ...

    @abstractmethod
    def _command(self, node: int) -> Sequence[str]: ...

    @abstractmethod
    def _host_of(self, node: int) -> str:
        """Of a main node, as the relay knows it."""

    def _start_relay(self, command: Sequence[str]) -> None:
        path = self._folder / "logs" / "relay.log"
        with path.open("ab") as log:
            relay = self._children.start(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log)
        self.links = Links(relay, path, len(self._job.main_nodes))
