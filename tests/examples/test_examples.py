import subprocess
import sys

from tests.support import ROOT


def run(name, folder):
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / name], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return {key: value.strip() for key, value in (line.split(":") for line in done.stdout.splitlines())}


def test_the_robust_regression_ignores_the_outliers(tmp_path):
    printed = run("robust_regression.py", tmp_path)
    assert printed["Huber"] == "[ 1.  2. -3.]"
    assert printed["least squares"].startswith("[ 6.")


def test_the_network_trains_under_killed_workers_as_in_one_process(tmp_path):
    printed = run("neural_network.py", tmp_path)
    assert int(printed["workers lost"]) > 0
    assert float(printed["mean loss"]) < 0.3
    assert float(printed["largest difference from one process"]) < 1e-10
