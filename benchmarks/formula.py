"""A whole command with a formula on the insurance table, against glum with the same formula and penalty.

Both start a fresh process and read the same Parquet file; glum gets its text as categories, which is its
fastest way. Memory is the peak of the proportional set size, summed over a command's processes. It is sampled
in a run of its own, since the sampling takes time.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.harness import seconds, verdict
from benchmarks.tables import TABLES
from nestgrad.analysis.experiment import plain_environment

FORMULA = (
    "label ~ bs(x0, df=5) + bs(x1, df=5) + x2 + x3 + x4 + x5 + x6 + x7"
    " + c0 + c1 + c2 + c3 + c4 + c5 + c6 + c7 + c8 + c9 + c10 + c11 + c4:c6 + x2:c5"
)
GLUM = """
import sys, time, pandas
from glum import GeneralizedLinearRegressor
frame = pandas.read_parquet(sys.argv[1], read_dictionary=[f"c{k}" for k in range(12)])
model = GeneralizedLinearRegressor(family="poisson", formula=sys.argv[2], alpha=1 / len(frame)).fit(frame)
if sys.argv[3:]:
    finished, means = time.time(), model.predict(frame)
    deviance = model.family_instance.deviance(frame["label"].to_numpy(float), means)
    print(finished, (deviance + model.coef_ @ model.coef_) / 2 / len(frame))
"""


def output_of(command: list[str]) -> bytes:
    return subprocess.run(command, check=True, capture_output=True, env=plain_environment()).stdout


def peak_mb(command: list[str]) -> float:
    silent, peak = subprocess.DEVNULL, 0.0
    with psutil.Popen(command, stdout=silent, stderr=silent, env=plain_environment()) as owner:
        while owner.poll() is None:
            with contextlib.suppress(psutil.Error):
                processes = [owner, *owner.children(recursive=True)]
                peak = max(peak, sum(process.memory_full_info().pss for process in processes) / 1e6)
            time.sleep(0.02)
    if owner.returncode:
        raise SystemExit(f"this failed: {command}")
    return peak


def main() -> None:
    path = str(TABLES["insurance"].file())
    print(FORMULA)
    with tempfile.TemporaryDirectory() as out:
        job = ["train", path, "--family", "poisson", "--formula", FORMULA, "--out", out, "--overwrite"]
        ours, theirs = [sys.executable, "-m", "nestgrad", *job], [sys.executable, "-c", GLUM, path, FORMULA]
        our_mb, their_mb = peak_mb(ours), peak_mb(theirs)
        our_s = seconds(lambda: output_of(ours))
        summary = json.loads(Path(out, "summary.json").read_text())
    started = time.time()
    finished, objective = map(float, output_of([*theirs, "objective"]).split())
    their_s = finished - started  # without the time that it takes to report its objective
    print(f"nestgrad: {our_s:.1f} s, {our_mb:,.0f} MB, objective {summary['objective']:.10f}")
    print(f"glum:     {their_s:.1f} s, {their_mb:,.0f} MB, objective {objective:.10f}")
    verdict("speed-up over glum", their_s / our_s, at_least=3)
    verdict("share of glum's peak memory", our_mb / their_mb, at_most=0.5)


if __name__ == "__main__":
    main()
