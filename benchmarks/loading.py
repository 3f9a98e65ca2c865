"""From a file to a model, as whole commands, against the fastest peer with its reading.

`python -m benchmarks.loading dense wide` runs only those rows of the table. nestgrad runs with its defaults.
Each peer runs at its loosest tolerance that comes within 1e-8 of nestgrad's objective. The files are in the
page cache, and each time is the best of up to three. `benchmarks.codes` compares bytes with the release.
"""

import compileall
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import loading_peers as peers
from benchmarks import releases
from benchmarks.harness import verdict
from benchmarks.tables import TABLES
from nestdata.model import load_model
from nestgrad.analysis.experiment import plain_environment

RELEASE = "183e760"
LIMIT_S = 180.0
"""A peer is stopped after this."""
_REPEATS, _REPEAT_UP_TO_S = 3, 30.0
_PEER = "import sys; from benchmarks.loading_peers import from_file; from_file(*sys.argv[1:])"


def time_s(command: Sequence[object]) -> float:
    started, arguments = time.perf_counter(), list(map(str, command))
    subprocess.run(arguments, check=True, capture_output=True, env=plain_environment(), timeout=LIMIT_S)
    return time.perf_counter() - started


def best_s(command: Sequence[object]) -> float:
    times = [time_s(command)]
    while len(times) < _REPEATS and min(times) < _REPEAT_UP_TO_S:
        times.append(time_s(command))
    return min(times)


def train(path: Path, family: str, code: Path = releases.TODAY) -> tuple[float, peers.Fitted]:
    for package in ("nestgrad", "nestgrad/mainnode", "nestgrad/worker", "nestdata", "nestcore"):
        compileall.compile_dir(code / package, quiet=1)  # as pip did for the peers
    with tempfile.TemporaryDirectory() as out:
        took_s = best_s(
            releases.command(code, "train", path, "--family", family, "--out", out, "--overwrite")
        )
        model = load_model(out)
    return took_s, (model.coef[0], model.intercept[0])


def peer_s(solver: str, path: Path, family: str, gap: Callable[[peers.Fitted], float]) -> float:
    """`gap` is how far a fit's objective lies above nestgrad's."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _PEER, solver, path, family, out := Path(folder, "fitted.npy")]
        times: dict[float, float] = {}

        def reach(tolerance: float) -> float:
            times[tolerance] = time_s([*command, tolerance])
            return gap(((theta := np.load(out))[:-1], theta[-1]))

        try:
            tolerance = peers.loosest(reach, 0.0)
        except subprocess.TimeoutExpired:
            print(f"  {solver} had not reached that objective when it was stopped", flush=True)
            return LIMIT_S
        took_s = times[tolerance]
        took_s = min(took_s, best_s([*command, tolerance])) if took_s < _REPEAT_UP_TO_S else took_s
    print(f"  {solver} {took_s:.2f} s (tolerance {tolerance:g})", flush=True)
    return took_s


def compare(path: Path, family: str, solvers: Sequence[str], target: float | None) -> None:
    ours_s, fitted = train(path, family)
    print(f"{path.name}: nestgrad {ours_s:.2f} s", flush=True)
    objective = partial(peers.objective, *peers.as_matrix(*peers.read(str(path))), family=family)
    ours = objective(fitted)
    if solvers == [RELEASE]:
        with tempfile.TemporaryDirectory() as folder:
            theirs_s, fitted = train(path, family, releases.extract(RELEASE, Path(folder)))
        print(
            f"  release {RELEASE} {theirs_s:.2f} s (its objective less ours: {objective(fitted) - ours:.1e})"
        )
    else:
        theirs_s = min(peer_s(each, path, family, lambda other: objective(other) - ours) for each in solvers)
    bound = ", at least" * (theirs_s == LIMIT_S)
    verdict(f"  {' or '.join(solvers)} over nestgrad{bound}", theirs_s / ours_s, at_least=target)


def row(
    table: str, solvers: list[str], target: float | None, suffix: str = "parquet", groups: int = 0
) -> None:
    compare(TABLES[table].file(None, suffix, groups or None), TABLES[table].family, solvers, target)


def ten_times_the_rows() -> None:
    table = TABLES["insurance"]
    small_s, large_s = (train(table.file(rows), table.family)[0] for rows in (1_000_000, 10_000_000))
    verdict(
        f"insurance, 10,000,000 rows {large_s:.2f} s over 1,000,000 {small_s:.2f} s", large_s / small_s, 12
    )


ROWS: dict[str, Callable[[], None]] = {
    "dense": partial(row, "dense", ["glum"], 3),
    "dense-in-10": partial(row, "dense", ["glum"], 3, groups=10),
    "dense-csv": partial(row, "dense", ["glum"], 1.4, "csv"),
    "insurance": partial(row, "insurance", ["glum"], 3),
    "wide": partial(row, "wide", ["newton-cholesky"], 5),
    "clicks": partial(row, "clicks", [RELEASE], 6),
    "clicks-scikit-learn": partial(row, "clicks", ["newton-cg", "lbfgs", "liblinear"], None),
    "ten-times": ten_times_the_rows,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"no row named {', '.join(sorted(unknown))}; there are {', '.join(ROWS)}")
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
