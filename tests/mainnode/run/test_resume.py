"""Checkpoints and the run folder, with real workers and a main node that is interrupted in this process."""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from nestcore.delays import Faults
from nestcore.errors import InputError, RunError
from nestcore.records.storage import replacing
from nestdata.options import DataOptions
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import serving
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.run.folder import RunFolder
from nestgrad.mainnode.run.training import RunSpec, train
from nestgrad.mainnode.settings import Settings
from tests.support import read_json, read_rounds

SETTINGS = Settings(workers=2, tolerance=0, optimizer="nesterov", max_iter=20, tol=0)
STORED = Path(__file__).parent / "format-1"

pytestmark = pytest.mark.xdist_group("resume")


class StopAt(Observer):
    def __init__(self, number):
        self.number = number

    def round_ended(self, outcome, point, started_at):
        if outcome.round == self.number:
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def run():
    with serving(Fleet(2, Faults())) as server:

        def run(out, settings=SETTINGS, stop_at=None, drop=(), **flags):
            job = RunSpec(str(STORED / "data.csv"), settings, DataOptions(label="label", drop=drop))
            with RunFolder(out, settings, **flags) as folder, contextlib.suppress(KeyboardInterrupt):
                return train(job, folder, server, [StopAt(stop_at)])

        yield run


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("optimizer", ["gd", "nesterov"])
@pytest.mark.parametrize("learning_rate", [None, 0.1])
def test_resuming_gives_the_very_same_iterates(run, tmp_path, optimizer, learning_rate):
    settings = replace(SETTINGS, optimizer=optimizer, learning_rate=learning_rate, l1_ratio=0.5)
    run(tmp_path / "whole", settings)
    run(tmp_path / "parts", settings, stop_at=7)
    with (tmp_path / "parts/rounds.jsonl").open("a") as log:
        log.write('{"format":1,"round":8,"ti')
    run(tmp_path / "parts", settings, resume=True)
    assert read_json(tmp_path / "parts/model.json") == read_json(tmp_path / "whole/model.json")
    parts, whole = (
        [(r["round"], r["objective"]) for r in read_rounds(tmp_path / k)] for k in ("parts", "whole")
    )
    assert parts == whole


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs"])
def test_resuming_takes_no_extra_rounds_even_on_another_cluster(run, tmp_path, optimizer):
    settings = Settings(workers=2, tolerance=1, optimizer=optimizer)
    whole = run(tmp_path / "whole", settings)
    run(tmp_path / "parts", settings, stop_at=4)
    parts = run(tmp_path / "parts", replace(settings, workers=1, tolerance=0, scheme="cover"), resume=True)
    assert (parts["rounds"], parts["converged"]) == (whole["rounds"], True)
    assert parts["objective"] == pytest.approx(whole["objective"], 1e-12)


def test_lbfgs_runs_every_iteration_at_tol_0(run, tmp_path):
    summary = run(tmp_path, Settings(workers=2, tolerance=1, optimizer="lbfgs", tol=0, max_iter=40))
    assert (summary["iterations"], summary["converged"]) == (40, False)
    assert summary["rounds"] >= 40


def test_a_run_stored_in_format_1_still_resumes(run, tmp_path):
    shutil.copytree(STORED / "run", tmp_path / "old")
    resumed = run(tmp_path / "old", replace(SETTINGS, max_iter=9), resume=True)
    assert resumed["objective"] == pytest.approx(
        run(tmp_path / "new", replace(SETTINGS, max_iter=9))["objective"]
    )
    assert read_rounds(tmp_path / "old")[:3] == read_rounds(STORED / "run")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "holds an unfinished run"),
        ({"resume": True, "settings": replace(SETTINGS, C=2.0)}, "--C was 1.0 and is now 2.0"),
        ({"resume": True, "drop": ("a",)}, "other data"),
    ],
)
def test_what_cannot_be_resumed_is_left_as_it_was(run, tmp_path, change, message):
    run(tmp_path, stop_at=5)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        run(tmp_path, **change)
    assert contents(tmp_path) == before
    assert run(tmp_path, **change, overwrite=True)["rounds"] == 20


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(RunError, match="No space"), replacing(tmp_path / "file"):
        raise OSError(28, "No space left on device")
    assert contents(tmp_path) == {"file": b"old"}
