"""Running the real cluster for an exact number of rounds, to measure it."""

import math
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from nestcore.errors import InputError, RunError
from nestcore.records.run import Run, read_run
from nestgrad.analysis.latency import RoundTime

_DATA = "sample:iris"  # so small that a task's time is its injected delay


def plain_environment() -> dict[str, str]:
    """Every option is also a variable, and one meant for another command must not change a measurement."""
    return {name: value for name, value in os.environ.items() if not name.startswith("NESTGRAD_")}


def run_cluster(setting: RoundTime, rounds: int, seed: int, folder: Path) -> Run:
    """Train under `setting` with the same command that a user would type."""
    options = {
        "out": folder,
        "scheme": setting.scheme,
        "workers": setting.workers,
        "tolerance": setting.tolerance,
        "optimizer": "gd",
        "tol": 0,
        "max_iter": rounds,
        "seed": seed,
        **{name: value for name, value in asdict(setting.faults).items() if value not in (math.inf, None)},
    }
    command = [sys.executable, "-P", "-m", "nestgrad", "train", _DATA, "--quiet"]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    with subprocess.Popen(
        command, env=plain_environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            _, errors = process.communicate()
        except BaseException:
            process.terminate()  # not kill: it has workers of its own to stop
            process.communicate()
            raise
    if process.returncode:
        last_words = errors.strip().rpartition("\n")[2].removeprefix("error: ")
        failure = InputError if process.returncode == InputError.exit_code else RunError
        raise failure(f"the {setting.scheme} run failed: {last_words or f'exit code {process.returncode}'}")
    return read_run(folder)
