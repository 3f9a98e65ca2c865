"""One Compose project of a test's own, driven as a user would drive it."""

import contextlib
import functools
import os
import shutil
import subprocess
from pathlib import Path

from tests.containers.engine import clean_environment, docker, inspect, run, unique_name
from tests.support import unavailable

VERSIONS = ["current", "1.29"]
NO_FAULTS = {"DELAY_SHIFT": "", "DELAY_RATE": "", "CRASH_PROB": ""}


@functools.cache
def compose_program(version):
    """The first docker-compose on the PATH that has this version."""
    for folder in os.get_exec_path():
        if path := shutil.which("docker-compose", path=folder):
            is_old = run(path, "version", "--short").stdout.startswith("1.")
            if is_old == (version == "1.29"):
                return Path(path)
    return unavailable(f"docker-compose ({version}) is not installed")


class Project:
    """`folder` holds a copy of the project. Settings are named without their NESTGRAD_."""

    def __init__(self, folder, image, version="current", overlays=(), **settings):
        self.folder, self.name, self.program = folder, unique_name(), compose_program(version)
        self.out = folder / "runs" / "compose"
        files = ["docker-compose.yml", *(f"docker-compose.{overlay}.yml" for overlay in overlays)]
        self.environment = clean_environment() | {
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_FILE": os.pathsep.join(files),
        }
        self.set(
            **{"IMAGE": image, "PUBLISH_HTTP": "127.0.0.1:", "PUBLISH_STANDBY_HTTP": "127.0.0.1:"} | settings
        )

    def set(self, **settings):
        self.environment |= {f"NESTGRAD_{name}": str(value) for name, value in settings.items()}

    def __call__(self, *arguments, expect=0, timeout=240):
        """Run Compose to its end, and return all that it printed."""
        options = {"cwd": self.folder, "env": self.environment, "timeout": timeout, "expect": expect}
        done = run(self.program, *arguments, **options)
        return done.stdout + done.stderr

    @contextlib.contextmanager
    def running(self, *arguments):
        """Compose in the background. What it prints is shown if the test fails."""
        with subprocess.Popen([self.program, *arguments], cwd=self.folder, env=self.environment) as process:
            try:
                yield process
            finally:
                process.kill()

    def ids(self, service=None):
        """By label, since the two versions of Compose name containers differently."""
        labels = [f"project={self.name}", *([f"service={service}"] if service else [])]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return docker("ps", "--all", "--quiet", *filters).split()

    def containers(self, service=None):
        return inspect(*self.ids(service))

    def exit_codes(self, service):
        states = [container["State"] for container in self.containers(service)]
        return [state["ExitCode"] if state["Status"] == "exited" else state["Status"] for state in states]

    def close(self):
        if containers := self.ids():
            docker("rm", "--force", "--volumes", *containers, expect=None)
        for kind in ("network", "volume"):
            if names := docker(kind, "ls", "-q", f"--filter=label=com.docker.compose.project={self.name}"):
                docker(kind, "rm", *names.split())
