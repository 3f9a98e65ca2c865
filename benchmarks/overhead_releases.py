"""Rounds with no work in them, against each release.

A machine's speed drifts by more than the releases differ. So all clusters stay up, and take short turns while
the others are paused.
"""

import contextlib
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean, median

import numpy as np
import psutil

from benchmarks import releases
from benchmarks.harness import verdict
from nestgrad.analysis.experiment import plain_environment

RELEASES = ("2da98bf", "183e760")
TURNS, TURN_S = 60, 0.25
_OPTIONS = "--workers 8 --tolerance 3 --optimizer gd --learning-rate 1e-6 --tol 0 --max-iter 1000000"


class PausedRun:
    def __init__(self, main: psutil.Process, out: Path) -> None:
        self._rounds = out / "rounds.jsonl"
        while not (self._rounds.exists() and self._rounds.read_text().count("\n") > 100):
            if main.status() == psutil.STATUS_ZOMBIE:
                raise RuntimeError(f"the run in {out} has failed")
            time.sleep(0.05)
        self._processes = [main, *main.children(recursive=True)]
        self._pause()

    def _pause(self) -> None:
        for process in self._processes:
            process.suspend()

    def turn(self) -> float:
        """The mean round, without the first few."""
        with self._rounds.open() as log:
            log.seek(0, 2)
            for process in self._processes:
                process.resume()
            time.sleep(TURN_S)
            self._pause()
            return float(mean(np.diff([json.loads(line)["time"] for line in log.readlines()[5:-1]])))


@contextlib.contextmanager
def paused_run(code: Path, data: Path, scheme: str) -> Iterator[PausedRun]:
    out = Path(tempfile.mkdtemp(dir=data.parent))
    command = releases.command(code, "train", data, "--out", out, "--scheme", scheme, *_OPTIONS.split())
    with psutil.Popen(command, stderr=subprocess.DEVNULL, env=plain_environment()) as main:
        try:
            yield PausedRun(main, out)
        finally:
            for process in [*main.children(recursive=True), main]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, random = Path(name), np.random.default_rng(0)
        table = np.column_stack([random.normal(size=(512, 30)), random.integers(2, size=512)])
        header = ",".join([*(f"x{at}" for at in range(30)), "label"])
        np.savetxt(data := folder / "table.csv", table, "%g", ",", header=header, comments="")
        codes = [releases.TODAY, *(releases.extract(commit, folder / commit) for commit in RELEASES)]
        for scheme in ("nested", "cover"):
            with contextlib.ExitStack() as stack:
                runs = [stack.enter_context(paused_run(code, data, scheme)) for code in codes]
                ours, *others = np.transpose([[run.turn() for run in runs] for _ in range(TURNS)])
            for commit, theirs in zip(RELEASES, others, strict=True):
                verdict(f"{scheme}, {1e3 * median(ours):.2f} ms, over {commit}", median(ours / theirs))


if __name__ == "__main__":
    main()
