"""The releases hold text columns of many levels as a sparse matrix, and today's code holds them as codes."""

import numpy as np
import pandas as pd
import pytest

from tests.support import nestgrad, read_json


@pytest.fixture
def shops(services):
    rng = np.random.default_rng(0)
    shop, x = rng.zipf(1.2, 2000) % 300, rng.normal(size=2000).round(1)  # which makes some 0 and −0
    columns = {"shop": [f"s{n}" for n in shop], "x": x, "day": rng.choice(["mon", "tue", None], 2000)}
    frame = pd.DataFrame(columns | {"label": (x + shop % 3 - 1 > rng.logistic(size=2000)).astype(int)})
    frame.astype({"day": pd.CategoricalDtype(["tue", "mon"])}).to_parquet(services.folder / "shops.parquet")
    services.data = services.folder / "shops.parquet"
    nestgrad("train", services.data, "--out", services.folder / "today")
    return read_json(services.folder / "today" / "summary.json")["objective"]


def test_a_run_that_a_release_interrupted_resumes_on_its_workers(services, release, shops):
    job = ["--workers", 2, "--tolerance", 0, "--resume"]
    train = ["train", services.data, "--out", services.out, "--delay-shift", 0.1, *job]
    interrupted = services.start(*train, program=release.program)
    services.more_rounds(3)
    interrupted.terminate()
    assert interrupted.wait() == 143

    main = services.main_node(*job)
    services.workers(1, program=release.program)
    services.workers(1)
    assert main.wait(120) == 0, main.log()
    assert "resuming after round" in main.log()
    resumed = read_json(services.out / "summary.json")
    assert resumed["converged"]
    assert resumed["objective"] == pytest.approx(shops, abs=1e-8)
