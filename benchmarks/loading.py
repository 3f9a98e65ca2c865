"""From a file to a model, as whole commands, against glum and scikit-learn with their reading.

Each peer runs at its loosest tolerance that comes within 1e-8 of nestgrad's objective. nestgrad runs with
its defaults. The files are in the page cache, and each time is the best of a few.
"""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks import loading_peers as peers
from benchmarks.harness import seconds, verdict
from benchmarks.loading_data import table_file
from nestdata.model import load_model
from nestgrad.analysis.experiment import plain_environment

DENSE_PEERS = ("glum", "newton-cholesky")
_PEER = "import sys; from benchmarks.loading_peers import from_file; from_file(*sys.argv[1:])"


def best_s(arguments: Sequence[object], repeats: int) -> float:
    command = [sys.executable, *map(str, arguments)]
    run = partial(subprocess.run, command, check=True, capture_output=True, env=plain_environment())
    return min(seconds(run) for _ in range(repeats))


def compare(path: Path, solvers: Sequence[str], target: float, repeats: int) -> None:
    for package in ("nestgrad", "nestgrad/mainnode", "nestgrad/worker", "nestdata", "nestcore"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)  # as pip did for the peers
    with tempfile.TemporaryDirectory() as out:
        ours_s = best_s(["-m", "nestgrad", "train", path, "--out", out, "--overwrite"], repeats)
        model = load_model(out)
    X, y = peers.read(str(path))
    ours = peers.objective(X, y, (model.coef[0], model.intercept[0]))

    def reach(solver: str, tolerance: float) -> float:
        return peers.objective(X, y, peers.fit(solver, X, y, tolerance))

    tolerances = {solver: peers.loosest(partial(reach, solver), ours) for solver in solvers}
    times_s = {name: best_s(["-c", _PEER, name, path, value], repeats) for name, value in tolerances.items()}
    theirs = ", ".join(f"{name} {times_s[name]:.2f} s (tolerance {tolerances[name]:g})" for name in solvers)
    print(f"{path.name}: nestgrad {ours_s:.2f} s, {theirs}")
    verdict("  the fastest peer over nestgrad", min(times_s.values()) / ours_s, at_least=target)


if __name__ == "__main__":
    compare(table_file(1_000_000, 100, "parquet"), DENSE_PEERS, target=1.5, repeats=3)
    compare(table_file(1_000_000, 100, "csv"), DENSE_PEERS, target=1, repeats=2)
