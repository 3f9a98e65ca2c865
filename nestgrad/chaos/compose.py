"""The cluster as containers: the `mainnode` and `worker` services of a Compose file, in a project of our own.

The relay is one more container on the project's network, so no port is published and no privilege needed.
"""

import contextlib
import json
import logging
import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from nestcore.errors import InputError, RunError
from nestgrad.chaos.cluster import ClusterUnderTest
from nestgrad.chaos.hanging import HANGING_MODULE
from nestgrad.chaos.job import TrainingJob
from nestgrad.chaos.links import RELAY_MODULE

log = logging.getLogger(__name__)

_MAIN_PORT = 50051
_FIRST_RELAY_PORT = 20000
_OUT = "/chaos/out"
_COMMAND_TIMEOUT_S = 120.0
_SETTLE_TIMEOUT_S = 30.0


class ComposeCluster(ClusterUnderTest):
    def __init__(self, file: Path, job: TrainingJob, folder: Path) -> None:
        super().__init__(job, folder)
        self._file, self._project = file, f"nestgrad-chaos-{secrets.token_hex(4)}"
        self._compose: list[str] = []
        self._scratch = Path()
        self._inputs: dict[str, str] = {}
        """Our files that the services read, each with its path in a container."""
        self._containers: dict[int, str] = {}
        self._sweeper: subprocess.Popen[bytes] | None = None

    def check(self) -> None:
        if not self._file.is_file():
            raise InputError(
                f"--compose {self._file} is not a file; give the path of nestgrad's docker-compose.yml"
            )
        if not shutil.which("docker"):
            raise InputError("--compose needs the docker command; install Docker, or leave --compose out")
        program = self._find_compose()
        self._scratch = scratch = Path(tempfile.mkdtemp(prefix=f"{self._project}-"))
        self._sweeper = subprocess.Popen(
            [sys.executable, "-P", "-m", "nestgrad.chaos.sweep", self._project, scratch],
            stdin=self._children.lifeline,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._compose = [*program, "--project-name", self._project, *self._write_files()]
        self._check_services(self._compose)

    def prepare(self) -> None:
        compose = self._compose
        log.info("starting the Compose project %s", self._project)
        self._create_main_nodes()

        # Replicas would all have the same command, and each worker needs its own name and port on the relay.
        run, relay = [*compose, "run", "--no-deps", "-T", "--name"], f"{self._project}-relay"
        ports = [str(_FIRST_RELAY_PORT + link) for link in range(self._link_count)]
        self._start_relay(
            [*run, relay, "--entrypoint=python", "worker", "-m", RELAY_MODULE, "0.0.0.0", *ports]
        )
        commands = []
        for worker in range(self._job.all_workers):
            self._containers[worker] = name = f"{self._project}-worker-{worker}"
            arguments = self._job.worker_arguments(worker, self.links.connect(worker, relay), self._locate)
            commands.append([*run, name, "--detach", "worker", *arguments])
        for first in range(0, len(commands), 8):
            for process in [self._spawn(command) for command in commands[first : first + 8]]:
                self._output_of(process)

    def change_job(self, job: TrainingJob) -> None:
        super().change_job(job)
        self._write_files()
        self._run(["docker", "rm", "--force", *(self._containers[node] for node in job.main_nodes)])
        self._create_main_nodes()

    def _create_main_nodes(self) -> None:
        nodes = self._job.main_nodes
        self._run(
            [*self._compose, "up", "--no-start", "--no-deps", f"--scale=mainnode={len(nodes)}", "mainnode"]
        )
        labels = (f"project={self._project}", "service=mainnode")
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        names = self._run(["docker", "ps", "--all", "--format={{.Names}}", *filters]).split()
        self._containers |= zip(nodes, sorted(names), strict=True)

    def _host_of(self, node: int) -> str:
        return self._containers[node]

    def close(self) -> None:
        super().close()
        if self._sweeper and self._sweeper.wait():
            log.warning("not all was removed; try: docker compose --project-name %s down -v", self._project)

    def _command(self, node: int) -> list[str]:
        return ["docker", "start", "--attach", self._containers[node]]

    def kill(self, node: int) -> None:
        self._order(node, "kill")
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._processes[node].wait(_SETTLE_TIMEOUT_S)

    def send_signal(self, node: int, number: signal.Signals) -> None:
        self._order(node, "kill", f"--signal={number.name}")

    def pause(self, node: int) -> None:
        self._order(node, "pause")

    def resume(self, node: int) -> None:
        self._order(node, "unpause")

    def resident_bytes(self, node: int) -> int | None:
        try:
            table = self._run(["docker", "top", self._containers[node], "-o", "pid,rss"])
            return 1024 * max(int(row.split()[1]) for row in table.splitlines()[1:])  # not the health check's
        except (RunError, ValueError, IndexError):
            return None

    def _order(self, node: int, *order: str) -> None:
        """The engine refuses these for a container that is still starting, or has just exited."""
        deadline = time.monotonic() + _SETTLE_TIMEOUT_S
        while self.exit_code(node) is None:
            try:
                self._run(["docker", *order, self._containers[node]])
                return
            except RunError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)

    def _find_compose(self) -> list[str]:
        try:
            self._run(["docker", "version"])
        except RunError as error:
            raise InputError(f"--compose needs a running Docker engine, but {error}") from None
        for program in (["docker", "compose"], ["docker-compose"]):
            with contextlib.suppress(RunError, FileNotFoundError):
                self._run([*program, "version"])
                return program
        raise InputError("--compose needs `docker compose` or `docker-compose`; install either")

    def _locate(self, path: str) -> str:
        name = Path(os.path.abspath(path)).name
        return self._inputs.setdefault(os.path.realpath(path), f"/chaos/input-{len(self._inputs)}/{name}")

    def _write_files(self) -> list[str]:
        """Our changes to the Compose file, and the variables that stand in for the user's .env."""
        scratch, command = (
            self._scratch,
            self._job.main_arguments(_OUT, f"0.0.0.0:{_MAIN_PORT}", self._locate),
        )
        self._job.worker_arguments(0, "", self._locate)  # which notes the files that workers read
        inputs = [
            {"type": "bind", "source": source, "target": target, "read_only": True}
            for source, target in self._inputs.items()
        ]
        # No restart policy: the schedule says when a node is back, and an exit of its own is a finding.
        both: dict[str, Any] = {"restart": "no", "environment": {"NESTGRAD_TOKEN": None}}
        both["dns"] = ["127.0.0.1"]  # or the name of a stopped container would be looked up outside
        main = {
            "entrypoint": ["nestgrad"],
            "command": command,
            "user": f"{os.getuid()}:{os.getgid()}",
            "volumes": [
                {"type": "bind", "source": str(self._folder), "target": _OUT, "read_only": False},
                *inputs,
            ],
        }
        worker = {"entrypoint": ["python", "-P", "-m", HANGING_MODULE], "volumes": inputs}
        override = json.dumps(
            {"services": {"mainnode": both | main, "worker": both | worker}}, ensure_ascii=False
        )
        (scratch / "chaos.yml").write_text(override.replace("$", "$$"), encoding="utf-8")
        # The file's own mounts lead here, so that the user's runs are neither created nor exposed.
        (scratch / "run").mkdir(exist_ok=True)
        variables = {"DATA_DIR": scratch, "RUNS_DIR": scratch, "RUN": "run", "PUBLISH_HTTP": "127.0.0.1:"}
        variables |= {"IMAGE": image} if (image := os.environ.get("NESTGRAD_IMAGE")) else {}
        (scratch / "env").write_text(
            "".join(f"NESTGRAD_{name}='{value}'\n" for name, value in variables.items())
        )
        files = (
            "--env-file",
            scratch / "env",
            "--file",
            self._file.absolute(),
            "--file",
            scratch / "chaos.yml",
        )
        return list(map(str, files))

    def _check_services(self, compose: list[str]) -> None:
        """Compose 1 would go and pull an image that was never built."""
        try:
            config = self._run([*compose, "config"])
        except RunError as error:
            raise InputError(
                f"--compose {self._file} must define the services mainnode and worker, but {error}"
            ) from None
        for image in set(re.findall(r"^  (?:mainnode|worker):\n(?:    .*\n)*?    image: (.*)", config, re.M)):
            try:
                self._run(["docker", "image", "inspect", "--format={{.Id}}", "--", image.strip("'\"")])
            except RunError:
                raise InputError(
                    f"the image {image} of {self._file} is not built; run `docker compose build` there, "
                    "or name another in NESTGRAD_IMAGE"
                ) from None

    def _spawn(self, command: list[str]) -> subprocess.Popen[bytes]:
        return self._children.start(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def _run(self, command: list[str]) -> str:
        return self._output_of(self._spawn(command))

    @staticmethod
    def _output_of(process: subprocess.Popen[bytes]) -> str:
        try:
            output, errors = process.communicate(timeout=_COMMAND_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise RunError(f"Docker did not answer within {_COMMAND_TIMEOUT_S:g} s") from None
        if process.returncode:
            last_lines = errors.decode(errors="replace").strip().splitlines()[-2:]
            raise RunError(f"Docker says: {' '.join(map(str.strip, last_lines))}")
        return output.decode(errors="replace")
