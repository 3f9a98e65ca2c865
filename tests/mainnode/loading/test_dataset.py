"""Checkpoints of earlier releases find their rows again."""
# ruff: noqa: F811

import json
import subprocess

import numpy as np
import pandas as pd

from nestdata import limits
from tests.release.conftest import first_release, second_release  # noqa: F401

FINGERPRINTS = """
import json, sys, tempfile
from pathlib import Path
from mainnode.spool import spool
from mainnode.intake.options import DataOptions
from mainnode.intake.training import open_training_data
for source, options in json.loads(sys.argv[1]):
    with tempfile.TemporaryDirectory() as folder:
        data = open_training_data(source, DataOptions(**options), Path(folder))
        print(spool(data.batches(), data.rows, data.n_features, data.n_classes, 3, Path(folder)).fingerprint)
"""


def test_the_first_release_s_fingerprints_are_recognised(rig, first_release, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PIECE_BYTES", 100_000)
    rng = np.random.default_rng(0)
    rows = [
        f"{x:.3f},{'' if x > 1 else x},c{int(x > 0)},{w},{int(w > 0.1)}\n"
        for x, w in zip(rng.normal(size=10_000), rng.random(10_000), strict=True)
    ]
    (table := tmp_path / "table.csv").write_text("x,gappy,city,w,label\n" + "".join(rows))
    (sparse := tmp_path / "sparse").write_text("".join(f"{n % 3} {1 + n % 50}:{n}\n" for n in range(900)))
    cases = [
        (str(table), {"drop": ["gappy"], "validation_fraction": 0.3, "seed": 7}),
        (str(table), {"drop": ["gappy"], "validation_fraction": 0.3, "seed": 8}),
        (str(table), {"weight": "w", "class_weight": "balanced"}),
        (str(sparse), {"class_weight": "balanced"}),
    ]
    stored = subprocess.check_output(
        [*first_release.python(FINGERPRINTS), json.dumps(cases)], text=True
    ).split()
    rig.helper(tmp_path)
    for index, (source, options) in enumerate(cases):
        with rig.loaded(source, "workers" if index % 2 else "mainnode", **options) as data:
            assert [data.dataset.matches(each) for each in stored] == [at == index for at in range(4)]
            assert data.dataset.matches(data.dataset.fingerprint)


SECOND_FINGERPRINTS = """
import json, sys, tempfile
from pathlib import Path
from nestdata import limits
from nestdata.intake.training import open_training_data
from nestdata.options import DataOptions
limits.PIECE_BYTES, limits.BLOCK_CELLS, limits.BLOCK_CHARACTERS = 100_000, 6000, 30_000
for source, options in json.loads(sys.argv[1]):
    with tempfile.TemporaryDirectory() as folder:
        print(open_training_data(source, DataOptions(**options), Path(folder), 3).summary.fingerprint)
"""


def test_the_second_release_s_fingerprints_are_met_to_the_last_bit(
    rig, second_release, tmp_path, monkeypatch
):
    for name, value in {"PIECE_BYTES": 100_000, "BLOCK_CELLS": 6000, "BLOCK_CHARACTERS": 30_000}.items():
        monkeypatch.setattr(limits, name, value)
    rng, rows = np.random.default_rng(0), 12_000
    frame = pd.DataFrame(rng.random((rows, 3)), columns=["x", "gappy", "w"])
    frame = frame.assign(city=rng.choice(["a", "b"], rows), label=rng.integers(0, 3, rows))
    frame.loc[frame.x < 0.1, "gappy"] = np.nan
    frame.to_parquet(tmp_path / "data.parquet"), frame.to_csv(tmp_path / "data.csv", index=False)
    choices = {"drop": ["city"]}, {"validation_fraction": 0.2}, {"weight": "w", "class_weight": "balanced"}
    cases = [(str(tmp_path / name), options) for name in ("data.parquet", "data.csv") for options in choices]
    command = [*second_release.python(SECOND_FINGERPRINTS), json.dumps(cases)]
    for (source, options), stored in zip(
        cases, subprocess.check_output(command, text=True).split(), strict=True
    ):
        with rig.loaded(source, "mainnode", folds=3, **options) as data:
            assert data.dataset.matches(stored), (source, options)
