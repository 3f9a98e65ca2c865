"""The image that the tests run: built offline from the users' Dockerfile, once for all pytest processes."""

import contextlib
import fcntl
import functools
import os
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.containers.engine import copy_project, docker, require_engine, run, unique_name
from tests.support import ROOT, program


class Build:
    """Whichever process comes first makes it, and whichever leaves last removes it."""

    def __init__(self, session):
        shared = os.environ.get("PYTEST_XDIST_TESTRUNUID")
        name = f"nestgrad-test-{shared[:8]}" if shared else unique_name()
        self._tags = self.image, self._stage, own_base = [
            f"{name}:{part}" for part in ("test", "stage", "base")
        ]
        self.base = os.environ.get("NESTGRAD_BASE_IMAGE") or own_base
        self._scratch = Path(tempfile.gettempdir(), name)
        self.folder = self._scratch / "project"
        """A copy of the project, with its wheels in docker/wheels."""
        require_engine()
        self._scratch.mkdir(exist_ok=True)
        self._in_use = (self._scratch / "in-use").open("a")
        fcntl.flock(self._in_use, fcntl.LOCK_SH)
        session.addfinalizer(self._leave)
        with (self._scratch / "building").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not docker("images", "--quiet", self.image):
                self._make(needs_base=self.base == own_base and not docker("images", "--quiet", own_base))

    def _make(self, needs_base):
        shutil.rmtree(self.folder, ignore_errors=True)
        copy_project(self.folder)
        if needs_base:
            import_base(self.base, self._scratch)
        download_wheels(self.folder / "docker" / "wheels", self.base)
        build = ["build", "--force-rm", "--network=none", f"--build-arg=BASE_IMAGE={self.base}"]
        # The first stage gets a tag too, or its layers would stay behind.
        docker(
            *build, "--file=docker/Dockerfile", "--target=build", "--tag", self._stage, ".", cwd=self.folder
        )
        docker(*build, "--file=docker/Dockerfile", "--tag", self.image, ".", cwd=self.folder)

    def _leave(self):
        with self._in_use, contextlib.suppress(BlockingIOError):
            fcntl.flock(self._in_use, fcntl.LOCK_UN)
            fcntl.flock(self._in_use, fcntl.LOCK_EX | fcntl.LOCK_NB)
            docker("rmi", *self._tags, expect=None)
            shutil.rmtree(self._scratch, ignore_errors=True)


the_build = functools.cache(Build)


def image_tag(session):
    """NESTGRAD_IMAGE names one that is built already."""
    return os.environ.get("NESTGRAD_IMAGE") or the_build(session).image


def import_base(tag, scratch):
    archive = scratch / "base.tar"
    # Some storage drivers look at every file after every step of a build, and these are half of them.
    unused = [f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in ("doc", "locale", "man", "zoneinfo")]
    options = [
        "--variant=minbase",
        "--include=python3,python3-venv",
        '--aptopt=Acquire::Retries "3"',
        *unused,
    ]
    run(program("mmdebstrap"), *options, "bookworm", archive)
    docker("import", archive, tag)
    archive.unlink()


def download_wheels(folder, base):
    """For the base's Python, which need not be the one that runs the tests."""
    script = "import sys; print(*sys.version_info[:2], sep='.')"
    version = docker("run", "--rm", "--network=none", base, "python3", "-c", script)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    wanted += [
        each for name in ("xlsx", "delta") for each in project["project"]["optional-dependencies"][name]
    ]
    options = ["--only-binary=:all:", "--python-version", version, "--constraint", ROOT / "constraints.txt"]
    run(sys.executable, "-m", "pip", "download", "--dest", folder, *options, *wanted)
