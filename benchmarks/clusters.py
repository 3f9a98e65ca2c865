"""Errors for a million clusters, scattered over 2,000,000 rows of 20 columns, as whole commands."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import seconds, verdict
from nestgrad.analysis.experiment import plain_environment

ROWS, CLUSTERS, COLUMNS = 2_000_000, 1_000_000, 20
STATSMODELS = """
import sys, pandas, statsmodels.api as sm
frame = pandas.read_parquet(sys.argv[1])
counts, groups = frame.pop("y").to_numpy(), frame.pop("customer").to_numpy()
model = sm.GLM(counts, sm.add_constant(frame.to_numpy()), sm.families.Poisson())
print(model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse.tolist())
"""


def write_table(path: Path) -> None:
    random = np.random.default_rng(0)
    columns, customers = random.standard_normal((COLUMNS, ROWS)), random.permutation(ROWS) % CLUSTERS
    scores = random.normal(0, 0.1, COLUMNS) @ columns + random.normal(0, 0.5, CLUSTERS)[customers]
    frame = pd.DataFrame({f"x{index}": column for index, column in enumerate(columns)})
    frame.assign(customer=customers, y=random.poisson(np.exp(scores))).to_parquet(path)


def run(*arguments: str) -> tuple[float, bytes]:
    printed: list[bytes] = []
    command, environment = [sys.executable, *arguments], plain_environment()
    wall_s = seconds(
        lambda: printed.append(subprocess.check_output(command, stderr=subprocess.DEVNULL, env=environment))
    )
    return wall_s, printed[0]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_table(path := Path(folder, "table.parquet"))
        job = ["-m", "nestgrad", "train", str(path), "--family", "poisson", "--C", "inf", "--out"]
        classical_s, _ = run(*job, f"{folder}/classical", "--standard-errors", "--drop", "customer")
        clustered_s, _ = run(*job, f"{folder}/clustered", "--cluster-by", "customer")
        summary = json.loads(Path(folder, "clustered", "summary.json").read_text())
        their_s, printed = run("-c", STATSMODELS, str(path))
    errors = np.array([row["error"] for row in summary["standard_errors"]["table"]])
    print(f"classical {classical_s:.1f} s, clustered {clustered_s:.1f} s, statsmodels {their_s:.1f} s")
    verdict("speed-up over statsmodels", their_s / clustered_s)
    verdict("time of clustered errors over classical ones", clustered_s / classical_s)
    difference = float(np.abs(errors / json.loads(printed) - 1).max())
    verdict("largest difference from statsmodels' errors", 1e6 * difference, at_most=1, unit=" ppm")


if __name__ == "__main__":
    main()
