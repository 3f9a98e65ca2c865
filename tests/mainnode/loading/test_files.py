"""Every source gives the same rows, the same description and the same refusals."""

import os
import threading

import numpy as np
import pandas as pd
import pytest

from nestcore.errors import InputError, RunError
from nestdata.intake.profile import ProfilePass
from nestdata.model import Model
from nestdata.options import Quantity
from nestgrad.mainnode.loading import files
from nestgrad.mainnode.observer import Observer
from nestgrad.worker.store import ChunkStore
from tests.mainnode.loading.rig import numbers_csv, table_of

pytestmark = pytest.mark.usefixtures("small_pieces")

ROWS = 1500
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.standard_normal(ROWS),
        "gappy": np.where(RNG.random(ROWS) < 0.1, np.nan, RNG.random(ROWS)),
        "city": [f"c{row * row % (2 + row // 200)}" for row in range(ROWS)],
        "w": RNG.integers(1, 4, ROWS),
        "label": np.sort(RNG.integers(0, 2, ROWS))[::-1],
    }
)


def write(folder, kind):
    path = folder / f"data.{kind}"
    if kind == "csv":
        FRAME.to_csv(path, index=False)
    elif kind == "parquet":
        FRAME.to_parquet(path, row_group_size=250)
    elif kind == "libsvm":
        path.write_text(
            "".join(f"{row % 3} {1 + row % 9}:0.5 {20 + row // 50}:{row}\n" for row in range(ROWS))
        )
    elif kind == "quoted":
        FRAME.assign(city=FRAME.city + "\n1,2,c,1,0" * 5).to_csv(path, index=False)
    else:
        path.mkdir()
        (path / "part-0.csv").write_text(",".join(FRAME) + "\n")
        for part in range(1, 13):
            FRAME.iloc[125 * part - 125 : 125 * part, :: 1 if part % 2 else -1].to_csv(
                path / f"part-{part}.csv", index=False
            )
    return path


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("csv", {}),
        ("csv", {"drop": ("city",), "weight": "w", "class_weight": "balanced", "folds": 3}),
        ("parquet", {"validation_fraction": 0.2, "seed": 5, "folds": 4, "class_weight": {"1": 2}}),
        ("parquet", {"label": "w", "offset": "x", "quantity": Quantity("poisson", 0), "folds": 2}),
        ("libsvm", {"validation_fraction": 0.1}),
        ("quoted", {}),
        ("folder", {}),
    ],
)
def test_all_sources_agree_with_reading_the_data_uncut(rig, tmp_path, monkeypatch, kind, options):
    path, helpers = write(tmp_path, kind), [rig.helper(tmp_path) for _ in range(2)]
    with rig.loaded(path, "mainnode", **options) as sent:
        expected = rig.rows(ChunkStore(), sent.dataset)
        assert sent.bytes_served >= sent.dataset.size
    rig.helper()  # without a root, so that auto has the main node read
    with rig.loaded(path, "auto", workers=3, **options) as mapped:
        np.testing.assert_array_equal(rig.rows(ChunkStore([str(rig.folder)]), mapped.dataset), expected)
        assert not mapped.bytes_served
    with rig.loaded(path, "workers", **options) as read:
        halves = [
            rig.rows(helpers[0], read.dataset, slice(100)),
            rig.rows(helpers[1], read.dataset, slice(100, None)),
        ]
        np.testing.assert_array_equal(np.vstack(halves), expected)
        assert not read.bytes_served
        np.testing.assert_array_equal(table_of(read.dataset.batches()), expected)
    assert read.dataset.fingerprint == mapped.dataset.fingerprint == sent.dataset.fingerprint
    assert read.dataset.chunks == sent.dataset.chunks
    assert read.notes[:-1] == sent.notes[:-1]
    np.testing.assert_allclose(read.dataset.moments.variance, sent.dataset.moments.variance)

    monkeypatch.undo()
    with rig.loaded(path, "mainnode", **options) as uncut:
        np.testing.assert_allclose(table_of(uncut.dataset.batches()), expected, rtol=1e-13)


def test_the_rows_are_those_of_the_file(rig, tmp_path):
    helper = rig.helper(tmp_path)
    with rig.loaded(write(tmp_path, "folder"), "workers", drop=("city",)) as data:
        expected = FRAME.drop(columns="city").fillna(FRAME.gappy.mean())
        np.testing.assert_allclose(rig.rows(helper, data.dataset), expected, rtol=1e-13)
        np.testing.assert_allclose(data.dataset.moments.mean, expected.mean()[:-1])


@pytest.mark.parametrize(
    ("damage", "expected"),
    [
        ("7,oops,1", "line 1201, column 'x': 'oops' in a column of numbers"),
        ("7,1,", "line 1201, column 'label': the label is missing"),
        ("7,1e200,1", "line 1201, column 'x': 1e+200 is beyond"),
        ("7,1,1,1", "line 1201"),
    ],
)
def test_the_first_bad_cell_gets_one_message_whoever_reads(rig, tmp_path, damage, expected):
    lines = numbers_csv(3000).splitlines()
    lines[1200] = lines[2900] = damage
    (path := tmp_path / "data.csv").write_text("\n".join(lines))
    rig.helper(tmp_path), rig.helper(tmp_path)
    messages = set()
    for read_by in ("mainnode", "workers"):
        with pytest.raises(InputError) as caught, rig.loaded(path, read_by):
            pass
        messages.add(str(caught.value))
    (message,) = messages
    assert f"{path}, {expected}" in message


@pytest.mark.parametrize("held_out", [True, False])
def test_workers_validate_and_the_main_node_steps_in_when_they_are_gone(rig, tmp_path, monkeypatch, held_out):
    monkeypatch.setattr(files, "BRIEF_PATIENCE_S", 0.1)
    path = write(tmp_path, "csv")
    options = {"validation_fraction": 0.3} if held_out else {"validation": str(write(tmp_path, "parquet"))}
    rig.helper(tmp_path)
    with rig.loaded(path, "mainnode", **options) as here, rig.loaded(path, "workers", **options) as there:
        model = Model(here.encoding, np.linspace(-1, 1, here.dataset.features)[None], np.zeros(1))
        expected = here.validate(model)["validation"]
        assert expected["rows"] == (450 if held_out else ROWS)
        assert there.notes[:-1] == here.notes[:-1]
        assert there.validate(model)["validation"] == pytest.approx(expected)
        rig.dismiss_helpers()
        assert there.validate(model)["validation"] == pytest.approx(expected)


def test_a_frozen_worker_does_not_hold_up_the_scan(rig, tmp_path, monkeypatch):
    thaw, frozen, run = threading.Event(), [], ProfilePass.run

    def freeze_the_first(scan_pass, placed, reader):
        if placed.index == 0 and not frozen:
            frozen.append(reader)
            thaw.wait()
        return run(scan_pass, placed, reader)

    monkeypatch.setattr(ProfilePass, "run", freeze_the_first)
    rig.helper(tmp_path), rig.helper(tmp_path)
    try:
        with rig.loaded(write(tmp_path, "csv"), "workers") as data:
            assert frozen
            assert data.dataset.rows == ROWS
    finally:
        thaw.set()


def test_auto_says_who_reads_and_why(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "GRACE_S", (0.05, 0.05))
    path = write(tmp_path, "csv")

    def verdict(source=path):
        with rig.loaded(source, "auto") as data:
            return f"{data.read_by}: {data.notes[-1]}"

    assert "since no worker with a --data-root joined" in verdict()
    rig.helper(tmp_path / "elsewhere"), rig.helper(tmp_path / "elsewhere")
    assert "is outside its --data-root" in verdict()
    with (
        pytest.raises(RunError, match=r"no worker can read .*helper 0: .* outside"),
        rig.loaded(path, "workers"),
    ):
        pass
    rig.helper(tmp_path)
    assert verdict().startswith("workers: read by the workers")
    with pytest.raises(InputError, match="only the main node can read"), rig.loaded("sample:iris", "workers"):
        pass


def test_a_worker_that_cannot_read_is_sent_its_rows_unless_the_user_forbade_it(rig, tmp_path):
    path, reader = write(tmp_path, "csv"), rig.helper(tmp_path)
    with rig.loaded(path, "auto", workers=1) as data:
        expected = rig.rows(reader, data.dataset, slice(7, 90))
        assert (data.read_by, data.bytes_served) == ("workers", 0)
        np.testing.assert_array_equal(rig.rows(ChunkStore(), data.dataset, slice(7, 90)), expected)
        assert data.bytes_served
    with rig.loaded(path, "workers") as data, pytest.raises(RunError, match="has no --data-root"):
        rig.rows(ChunkStore(), data.dataset)


@pytest.mark.parametrize("same_stamp", [False, True])
def test_a_file_that_changes_after_the_scan_is_never_trained_on(rig, tmp_path, same_stamp):
    (path := tmp_path / "data.csv").write_text(numbers_csv(2000))
    stamp = path.stat().st_mtime_ns
    rig.helper(tmp_path)
    with rig.loaded(path, "workers") as data:
        path.write_text(numbers_csv(2000).replace("\n1234,", "\n1235,"))
        os.utime(path, ns=(stamp, stamp if same_stamp else stamp + 10**9))
        with pytest.raises((InputError, RunError), match=r"data\.csv changed"):
            rig.rows(ChunkStore([str(tmp_path)]), data.dataset)
        with pytest.raises(InputError, match=r"data\.csv changed"):
            list(data.dataset.batches())


@pytest.mark.parametrize("read_by", ["mainnode", "workers"])
def test_progress_counts_rows_and_bytes(rig, tmp_path, read_by):
    class Recorder(Observer):
        def loading(self, progress):
            self.last = progress

    path, recorder = write(tmp_path, "csv"), Recorder()
    rig.helper(tmp_path)
    with rig.loaded(path, read_by, observers=[recorder]):
        assert recorder.last.rows == ROWS
        assert recorder.last.bytes == recorder.last.total_bytes == pytest.approx(path.stat().st_size, abs=50)
