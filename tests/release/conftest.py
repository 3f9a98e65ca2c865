"""The releases, taken from git, as programs that run beside today's."""

import compileall
import io
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pytest

from tests.support import ROOT, unavailable


class Release:
    def __init__(self, commit, stored_format, folder):
        command = ["git", "archive", commit]
        archive = shutil.which("git") and subprocess.run(command, cwd=ROOT, capture_output=True).stdout
        if not archive:
            unavailable(f"this copy has no git history with release {commit}")
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            source = [file for file in files if file.name.startswith(("nest", "mainnode", "worker"))]
            files.extractall(folder, source, filter="data")
        compileall.compile_dir(folder, quiet=1)
        self.format = stored_format
        self._bootstrap = f"import sys; sys.path.insert(0, {str(folder)!r}); "
        self.program = self.python("from nestgrad.cli.main import main; main()")

    def python(self, code):
        return [sys.executable, "-P", "-c", self._bootstrap + code]

    def run(self, *arguments, expect=0):
        done = subprocess.run([*self.program, *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == expect, done.stderr
        return done


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    return Release("2da98bf", 1, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    return Release("183e760", 2, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session", params=["first_release", "second_release"])
def release(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def table(tmp_path):
    """Numbers with gaps, text, codes with leading zeros, R's NA, weights, and counts with an exposure."""
    rng = np.random.default_rng(1)
    lines = ["age,town,code,weight,log_years,claims,churn"]
    for _ in range(150):
        age, town = rng.normal(40, 9), rng.choice(["Ulm", "Bonn", "NA", ""])
        code, log_years = rng.choice(["01067", "02826", "10115"]), round(rng.normal(0, 0.5), 2)
        churn = "yes" if age + 6 * (town == "Ulm") + rng.normal(0, 8) > 42 else "no"
        claims = rng.poisson(np.exp(log_years + age / 40 + (town == "Ulm")))
        age = "" if rng.random() < 0.05 else round(age, 1)
        lines.append(f"{age},{town},{code},{rng.integers(1, 4)},{log_years},{claims},{churn}")
    (tmp_path / "table.csv").write_text("\n".join(lines) + "\n")
    return tmp_path / "table.csv"
