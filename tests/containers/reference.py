"""A user's own data, and the local run that a run in containers must match."""

import numpy as np
import pytest

from tests.support import nestgrad, read_json


def write_table(path, label="label"):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 3))
    y = X @ [1, -2, 0.5] + rng.logistic(size=300) > 0
    np.savetxt(path, np.c_[X, y], "%.17g", ",", header=f"a,b,c,{label}", comments="")
    return path


def assert_matches_local_run(summary, scratch, *job):
    nestgrad("train", *job, "--workers", 2, "--out", scratch / "local")
    assert summary["objective"] == pytest.approx(
        read_json(scratch / "local/summary.json")["objective"], rel=1e-6
    )
