"""The first release, taken from git, as a program that runs beside today's."""

import io
import shutil
import subprocess
import sys
import tarfile

import pytest

from tests.support import ROOT

COMMIT = "2da98bf"


class Release:
    def __init__(self, folder):
        self._bootstrap = f"import sys; sys.path.insert(0, {str(folder)!r}); "
        self.program = self.python("from nestgrad.cli.main import main; main()")

    def python(self, code):
        return [sys.executable, "-P", "-c", self._bootstrap + code]

    def run(self, *arguments, expect=0):
        done = subprocess.run([*self.program, *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == expect, done.stderr
        return done


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    command = ["git", "archive", COMMIT, "nestgrad", "nestcore", "mainnode", "worker"]
    archive = shutil.which("git") and subprocess.run(command, cwd=ROOT, capture_output=True).stdout
    if not archive:
        pytest.skip(f"this copy has no git history with release {COMMIT}")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return Release(folder)
