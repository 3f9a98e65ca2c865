"""The demo, from an installation outside the checkout. Dependencies are borrowed from this environment."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.support import ROOT, unavailable

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_from_an_installation(tmp_path, origin):
    if origin == "git" and not (shutil.which("git") and (ROOT / ".git").exists()):
        unavailable("this is not a git checkout")
    source = ROOT if origin == "wheel" else f"git+{ROOT.resolve().as_uri()}"
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source], check=True)
    venv.create(tmp_path / "env")
    python = tmp_path / "env/bin/python"
    subprocess.run([*PIP, "--python", python, "install", *OFFLINE, *tmp_path.glob("*.whl")], check=True)
    (site,) = tmp_path.glob("env/lib/*/site-packages")
    assert {p.name for p in site.iterdir() if "-" not in p.name} == {
        "nestgrad",
        "nestcore",
        "nestdata",
    }
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    demo = [python.with_name("nestgrad"), "demo", "--rounds", "5", "--out", "runs"]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(demo, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"held-out accuracy: ([\d.]+)%", done.stdout)[1]) > 90
    assert re.findall(r"^  (\w+) +[\d.]+ ms", done.stdout, re.MULTILINE) == ["fixed", "nested", "cover"]
    subprocess.run([demo[0], "report", "runs/nested", "--out", "page.html"], cwd=tmp_path, check=True)


def test_a_copy_without_symbolic_links_fails_to_build_and_says_why(tmp_path):
    for name in ("pyproject.toml", "hatch_build.py", "README.md", "LICENSE", "nestcore/version.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "nestgrad").mkdir()
    (tmp_path / "nestgrad/mainnode").write_text("../mainnode")  # as git checks a link out then
    command = [*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode
    assert "core.symlinks=true" in done.stderr
