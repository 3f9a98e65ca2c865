"""What workers answer to a scan is checked, and what the scan found can be stored."""

import os
from dataclasses import replace

import numpy as np
import pytest

from nestcore.errors import RunError
from nestcore.wire.data_codec import pack, unpack
from nestdata.intake.profile import ProfilePass
from nestdata.intake.scoring import ScorePass
from nestdata.model import Model
from nestgrad.worker.sources import files as worker_files
from nestgrad.worker.sources.scanner import Scanner
from tests.mainnode.loading.rig import table_of
from tests.mainnode.loading.test_files import ROWS, write

pytestmark = pytest.mark.usefixtures("small_pieces")


def damaged(value):
    """Copies of an unpacked answer, in each of which one part has another type or another length."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from ({**value, key: other} for other in damaged(part))
    elif isinstance(value, list) and value:
        yield from [value * 2] * (not isinstance(value[0], str))
        yield from ([other, *value[1:]] for other in damaged(value[0]))
    elif isinstance(value, np.ndarray) and len(value):
        yield np.tile(value, 2)
    yield [[None]]


@pytest.mark.parametrize(
    ("kind", "options"),
    [("ProfilePass", {}), ("TallyPass", {"validation_fraction": 0.2}), ("EncodePass", {}), ("CheckPass", {})],
)
def test_a_nonsensical_answer_gets_a_message(rig, tmp_path, monkeypatch, kind, options):
    (path := tmp_path / "data.csv").write_text("x,city,label\n" + "1,a,0\n,b,1\n3,a,1\n4,b,0\n" * 5)
    answers, run = [], Scanner.run

    def answer(scanner, order, piece):
        honest = run(scanner, order, piece)
        if order.kind == kind and not answers:
            answers.extend([b"", *map(pack, damaged(unpack(honest)))])
        return answers[-1] if order.kind == kind else honest

    monkeypatch.setattr(Scanner, "run", answer)
    monkeypatch.setattr("nestgrad.mainnode.loading.dispatcher._POLL_S", 0.005)
    rig.helper(tmp_path)
    options = options | ({"validation": str(path)} if kind == "CheckPass" else {})
    while True:
        message = r"no worker can read the data \(helper 0: for .*data.csv it sent "
        with pytest.raises(RunError, match=message), rig.loaded(path, "workers", 1, **options):
            pass
        if len(answers) == 1:
            break
        answers.pop()


def test_another_worker_does_the_pieces_of_one_that_talks_nonsense(rig, tmp_path, monkeypatch, caplog):
    run, liars = Scanner.run, []

    def answer(scanner, order, piece):
        liars.append(liars[0] if liars else scanner)
        return pack({"rows": 1}) if scanner is liars[0] else run(scanner, order, piece)

    monkeypatch.setattr(Scanner, "run", answer)
    rig.helper(tmp_path), rig.helper(tmp_path)
    with rig.loaded(write(tmp_path, "csv"), "workers") as data:
        assert data.dataset.rows == ROWS
    assert "takes no further part in this pass" in caplog.text


def test_confirmed_scores_are_right_although_a_worker_is_wrong(rig, tmp_path, monkeypatch):
    path, run, liars = write(tmp_path, "csv"), ScorePass.run, []

    def score(scan_pass, placed, reader):
        liars.append(liars[0] if liars else reader)
        return run(replace(scan_pass, coef=scan_pass.coef * (1 + (reader is liars[0]))), placed, reader)

    rig.helper(tmp_path), rig.helper(tmp_path)
    with rig.loaded(path, "workers", validation_fraction=0.3) as data:
        model = Model(data.encoding, np.linspace(-1, 1, data.dataset.features)[None], np.zeros(1))
        expected = pytest.approx(data.validate(model)["validation"])
        assert data.validate(model, confirm=True)["validation"] == expected
        monkeypatch.setattr(ScorePass, "run", score)
        assert data.validate(model)["validation"] != expected
        assert data.validate(model, confirm=True)["validation"] == expected


def test_a_stored_scan_spares_the_passes_until_anything_changes(rig, tmp_path, monkeypatch):
    path, helper = write(tmp_path, "csv"), rig.helper(tmp_path)
    options = {"validation": str(write(tmp_path, "parquet")), "folds": 3, "class_weight": "balanced"}
    with rig.loaded(path, "workers", **options) as first:
        stored, rows = first.scan, table_of(first.dataset.batches())
    profiled, run = [], ProfilePass.run
    monkeypatch.setattr(ProfilePass, "run", lambda *given: profiled.append(1) or run(*given))
    with rig.loaded(path, "auto", stored_scan=stored, **options) as again:
        assert (again.dataset.chunks, again.notes, again.scan) == (first.dataset.chunks, first.notes, stored)
        np.testing.assert_array_equal(rig.rows(helper, again.dataset), rows)
        model = Model(again.encoding, np.zeros((1, again.dataset.features)), np.zeros(1))
        assert again.validate(model)["validation"]["rows"] == ROWS
    assert not profiled

    def scans(scan=stored, **changes):
        profiled.clear()
        with rig.loaded(path, "workers", stored_scan=scan, **options | changes):
            return bool(profiled)

    assert [scans(folds=2), scans(stored[:-9]), scans(stored.replace(b"scan 3", b"scan 4", 1))] == [True] * 3
    os.utime(path, ns=(0, 0))
    assert scans()


def test_the_main_node_reads_for_workers_of_another_release(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(worker_files, "SCAN_FORMAT", 0)
    rig.helper(tmp_path)
    with rig.loaded(write(tmp_path, "csv"), "workers", 1) as data:
        assert data.read_by == "mainnode"
        assert "helper 0: it runs another release" in data.notes[-1].text
