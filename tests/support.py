"""What tests in many folders need: the real program, and waiting on a condition."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NESTGRAD = str(Path(sys.executable).with_name("nestgrad"))


def nestgrad(*arguments, expect=0, **options):
    """Run the installed command to its end, and check its exit code and that it printed no traceback."""
    done = subprocess.run([NESTGRAD, *map(str, arguments)], capture_output=True, text=True, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done


def unavailable(reason):
    """Skip the test, except in CI, which must skip nothing."""
    (pytest.fail if os.environ.get("TESTS_MAY_NOT_SKIP") else pytest.skip)(reason)


def program(name):
    """The path of a program that a test needs. `.ci/run` installs them all."""
    return shutil.which(name) or unavailable(f"{name} is not installed")


def wait_until(condition, what="the condition", timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def read_json(path):
    return json.loads(Path(path).read_text())


def read_rounds(folder):
    """The complete lines of a run's log, which may still be growing."""
    path = Path(folder) / "rounds.jsonl"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []
