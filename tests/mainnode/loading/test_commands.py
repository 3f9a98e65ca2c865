"""The sources as a user meets them, through the real command."""

import resource

import pytest

from tests.mainnode.loading.rig import numbers_csv
from tests.support import nestgrad, read_json


def test_a_run_resumes_from_each_source_on_another_cluster(tmp_path):
    (path := tmp_path / "data.csv").write_text(numbers_csv(3000))
    job = "train", "data.csv", "--out", "out", "--optimizer", "gd", "--tol", 0, "--validation-fraction", 0.1
    stages = [
        ("share one mapped copy", "--workers", 2),
        ("read by the workers", "--read-by", "workers", "--workers", 3, "--scheme", "pool"),
        ("sent to the workers", "--read-by", "mainnode", "--workers", 3, "--tolerance", 2),
    ]
    served = []
    for stage, (words, *options) in enumerate(stages, 1):
        done = nestgrad(*job, "--resume", "--max-iter", 2 * stage, *options, cwd=tmp_path)
        assert words in done.stderr
        assert ("resuming after" in done.stderr) == (stage > 1)
        summary = read_json(tmp_path / "out/summary.json")
        served.append(summary["bytes_served"] / summary["data_bytes"])
    assert served[:2] == [0, 0]
    assert served[2] >= 1
    assert not (tmp_path / "out/.spool").exists()
    nestgrad(*job, "--overwrite", "--max-iter", 6, cwd=path.parent)
    assert read_json(tmp_path / "out/summary.json")["objective"] == pytest.approx(
        summary["objective"], abs=1e-12
    )


def test_no_room_for_the_rows_is_said_plainly(tmp_path):
    (path := tmp_path / "data.csv").write_text(numbers_csv(20_000))

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    done = nestgrad("train", path, "--out", tmp_path / "out", expect=1, preexec_fn=limit_files)
    assert "cannot write the parsed rows" in done.stderr
