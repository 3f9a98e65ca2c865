"""The image that the tests run: built offline from the users' Dockerfile, once per test session."""

import functools
import os
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.containers.engine import copy_project, docker, require_engine, run, unique_name
from tests.support import ROOT, program


@functools.cache
def buildable_project(session):
    """A copy of the project with its wheels in docker/wheels, and the name of a base image."""
    require_engine()
    scratch = Path(tempfile.mkdtemp(prefix="nestgrad-test-"))
    session.addfinalizer(lambda: shutil.rmtree(scratch))
    folder = copy_project(scratch / "project")
    if not (base := os.environ.get("NESTGRAD_BASE_IMAGE")):
        import_base(base := passing_tag(session), scratch)
    download_wheels(folder / "docker" / "wheels", base)
    return folder, base


@functools.cache
def image_tag(session):
    """NESTGRAD_IMAGE names one that is built already."""
    if tag := os.environ.get("NESTGRAD_IMAGE"):
        return tag
    folder, base = buildable_project(session)
    build = [
        "build",
        "--force-rm",
        "--network=none",
        f"--build-arg=BASE_IMAGE={base}",
        "-f",
        "docker/Dockerfile",
    ]
    # The first stage gets a tag too, or its layers would stay behind.
    docker(*build, "--target=build", "--tag", passing_tag(session), ".", cwd=folder)
    docker(*build, "--tag", tag := passing_tag(session), ".", cwd=folder)
    return tag


def passing_tag(session):
    """A tag whose image is removed when the session ends."""
    tag = f"{unique_name()}:test"
    session.addfinalizer(lambda: docker("rmi", tag, expect=None))
    return tag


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
    options = ["--only-binary=:all:", "--python-version", version, "--constraint", ROOT / "constraints.txt"]
    run(sys.executable, "-m", "pip", "download", "--dest", folder, *options, *wanted)
