"""The Docker engine, and the marks of a test that needs one."""

import json
import os
import secrets
import shutil
import subprocess

import pytest

from tests.support import ROOT, program, unavailable

SOURCES = ["nestcore", "nestdata", "worker", "mainnode", "nestgrad", "docker"]
_NOT_IN_A_CLONE = shutil.ignore_patterns("__pycache__", "*.whl")
FILES = [
    "LICENSE",
    "README.md",
    "pyproject.toml",
    "constraints.txt",
    ".dockerignore",
    ".env.example",
    "hatch_build.py",
]


def run(*command, expect=0, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert expect is None or done.returncode == expect, f"{command}\n{done.stdout}\n{done.stderr}"
    return done


def docker(*arguments, **options):
    return run("docker", *arguments, **options).stdout.strip()


def inspect(*names):
    return json.loads(docker("inspect", *names)) if names else []


def logs(container):
    done = run("docker", "logs", container)
    return done.stdout + done.stderr


def unique_name():
    return f"nestgrad-test-{secrets.token_hex(4)}"


def clean_environment():
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("NESTGRAD_", "COMPOSE_", "AWS_"))
    }


def require_engine():
    if run(program("docker"), "info", expect=None).returncode:
        unavailable("no Docker engine answers, so no container is tested")


CONTAINER_MARKS = [
    pytest.mark.containers,
    pytest.mark.xdist_group("containers"),
    pytest.mark.timeout(900),  # whichever test comes first also waits for the image
]


def copy_project(target):
    """What a fresh clone has, as far as containers go."""
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, target / folder, symlinks=True, ignore=_NOT_IN_A_CLONE)
    for file in [*(ROOT / name for name in FILES), *ROOT.glob("docker-compose*.yml")]:
        if "override" not in file.name:
            shutil.copy(file, target)
    return target
