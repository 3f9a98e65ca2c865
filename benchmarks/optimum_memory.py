"""Peak memory of the main node and of a worker for a model of a million coefficients.

The cluster is a real one on loopback. The fit runs to convergence, is interrupted once and resumed, so that
the peak covers the full history of L-BFGS, the checkpoint, the test of convergence and the model file.
"""

import json
import random
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.memory import MAIN_NODE_LIMIT_MB, WORKER_ALLOWANCE_MB, WORKER_FACTOR, peak_mb
from nestgrad.analysis.experiment import plain_environment

FEATURES, ROWS, ENTRIES = 1_000_000, 40_000, 40
WORKERS, TOLERANCE = 4, 1


def write_rows(path: Path) -> None:
    """Without NumPy, because a child's peak memory starts at its parent's."""
    draw, stride = random.Random(0).random, FEATURES // ENTRIES
    with path.open("w") as file:
        for _ in range(ROWS):
            indices = [(part + 1) * stride - int(stride * draw() ** 3) for part in range(ENTRIES)]
            label = sum(index % 2 for index in indices) + 8 * draw() > ENTRIES / 2 + 3
            file.write(f"{int(label)} {' '.join(f'{index}:1' for index in indices)}\n")


def peaks_mb(data: Path, out: Path, options: list[str]) -> tuple[float, float]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    job = [str(data), "--out", str(out), "--resume", "--workers", str(WORKERS), "--tolerance", str(TOLERANCE)]
    roles = [["mainnode", *job, "--listen", address, *options], *[["worker", "--connect", address]] * WORKERS]
    with out.with_suffix(".log").open("wb") as log:
        main_node, *workers = processes = [
            subprocess.Popen(
                [sys.executable, "-P", "-m", "nestgrad", *role],
                stdout=log,
                stderr=log,
                env=plain_environment(),
            )
            for role in roles
        ]
    try:
        main_node_mb = peak_mb(main_node)
        if main_node.returncode:
            sys.exit(out.with_suffix(".log").read_text())
        return main_node_mb, max(map(peak_mb, workers))
    finally:
        for process in processes:
            process.kill()
            process.wait()


def main() -> None:
    results = []
    with tempfile.TemporaryDirectory(prefix="nestgrad-million-") as name:
        write_rows(data := Path(name) / "rows.libsvm")
        for penalty, options in (("L2", ["--C", "0.02"]), ("L1", ["--l1-ratio", "1", "--C", "0.1"])):
            out = Path(name) / penalty
            runs = [peaks_mb(data, out, [*options, *more]) for more in (["--max-iter", "8"], [])]
            summary = json.loads((out / "summary.json").read_text())
            assert summary["converged"], summary["reason"]
            main_node_mb, worker_mb = map(max, zip(*runs, strict=True))
            results.append((penalty, summary, main_node_mb, worker_mb))

    from benchmarks.harness import verdict  # only now, since it imports much

    for penalty, summary, main_node_mb, worker_mb in results:
        shards_mb = summary["data_bytes"] / WORKERS * (TOLERANCE + 1) / 1e6
        limit = WORKER_FACTOR * shards_mb + WORKER_ALLOWANCE_MB + (TOLERANCE + 2) * 8 * FEATURES / 1e6
        print(f"{penalty}: {summary['features']:,} features, {summary['rounds']} rounds")
        verdict("main node", main_node_mb, at_most=MAIN_NODE_LIMIT_MB, unit=" MB")
        verdict(f"a worker with {shards_mb:.0f} MB of shards", worker_mb, at_most=round(limit), unit=" MB")


if __name__ == "__main__":
    main()
