"""100,000 sparse features, where no Hessian is formed: today's `nestgrad train` against the first release's.

The release is taken from git. Both run the same command on the same file, in turns, and the median counts.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.harness import seconds, verdict
from benchmarks.loading_data import libsvm_file
from nestgrad.analysis.experiment import plain_environment

RELEASE = "2da98bf"
ROWS = 100_000


def extract_release(folder: Path) -> None:
    command = ["git", "archive", RELEASE, "nestgrad", "nestcore", "mainnode", "worker"]
    archive = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True).stdout
    if not archive:
        sys.exit(f"this copy has no git history with release {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def train(code: Path, out: Path, options: list[str]) -> tuple[float, float, float, float]:
    """The seconds in all, those from the first round to the end of the last, the rounds and the objective."""
    start = f"import sys; sys.path.insert(0, {str(code)!r}); from nestgrad.cli.main import main; main()"
    job = ["train", str(libsvm_file(ROWS)), "--out", str(out), "--overwrite", "--workers", "2", *options]
    command = [sys.executable, "-P", "-c", start, *job]
    whole_s = seconds(
        lambda: subprocess.run(command, check=True, capture_output=True, env=plain_environment())
    )
    summary = json.loads((out / "summary.json").read_text())
    assert summary["converged"], summary["reason"]
    first, *_, last = map(json.loads, (out / "rounds.jsonl").read_text().splitlines())
    fitting_s = last["time"] + last["latency_s"] - first["time"] - first["latency_s"]
    return whole_s, fitting_s, summary["rounds"], summary["objective"]


def main() -> None:
    libsvm_file(ROWS)
    with tempfile.TemporaryDirectory(prefix="nestgrad-wide-") as name:
        folder = Path(name)
        extract_release(folder / "release")
        codes = {"release": folder / "release", "today": Path(__file__).parent.parent}
        for penalty, options, repeats in (("L2", [], 3), ("L1", ["--l1-ratio", "1"], 1)):
            runs = [[train(code, folder / "out", options) for code in codes.values()] for _ in range(repeats)]
            old, new = (
                [median(values) for values in zip(*own, strict=True)] for own in zip(*runs, strict=True)
            )
            for who, (whole_s, fitting_s, rounds, objective) in zip(codes, (old, new), strict=True):
                times = f"{whole_s:.2f} s, of which {fitting_s:.2f} s after round 1"
                print(f"{penalty}, {who}: {times}; {rounds:.0f} rounds, objective {objective:.10f}")
            verdict(f"{penalty}, the whole command, today over the release", new[0] / old[0], at_most=1)
            verdict(f"{penalty}, the rounds, today over the release", new[1] / old[1], at_most=1)


if __name__ == "__main__":
    main()
