"""A large row group is read in slices, and gives what it gives whole."""

from contextlib import ExitStack

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nestdata import limits
from nestdata.formats import parquet, row_groups
from nestdata.formats.opened import Opened
from nestdata.formats.sources import open_source
from nestdata.formats.storage import Handle, Storage
from nestdata.options import DataOptions
from tests.nestdata.reading import load, refusal

ROWS = 6000


@pytest.fixture(params=["streamed", "spilled"])
def frame(request, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_CELLS", 1200)
    if request.param == "spilled":
        monkeypatch.setattr(parquet, "MOST_OPEN_COLUMNS", 2)
        monkeypatch.setattr(parquet, "ROW_GROUP_BYTES", 0)
    monkeypatch.setattr(limits, "PIECE_BYTES", 20_000)
    rng = np.random.default_rng(0)
    gappy = np.where(rng.random(ROWS) < 0.1, np.nan, rng.normal(size=ROWS))
    kind = [f"k{row // 2500}" for row in range(ROWS)]
    columns = {"n": np.arange(ROWS), "gappy": gappy, "kind": kind, "w": rng.random(ROWS)}
    return pd.DataFrame(columns | {"y": rng.integers(0, 2, ROWS)})


@pytest.mark.parametrize("held_out", [None, 0.2])
def test_slices_give_the_same_rows_to_the_last_bit(tmp_path, monkeypatch, frame, held_out):
    frame.to_parquet(path := tmp_path / "data.parquet")
    options = {"weight": "w", "class_weight": "balanced", "validation_fraction": held_out}
    sliced = load(tmp_path, path, **options)
    monkeypatch.setattr(limits, "FEW_PIECES", 1)
    whole = load(tmp_path, path, **options)
    assert [len(each.data.scan.files.pieces) > 5 for each in (sliced, whole)] == [True, False]
    assert sliced.data.scan.summary.fingerprint == whole.data.scan.summary.fingerprint
    np.testing.assert_array_equal(sliced.features, whole.features)


def test_slices_can_be_read_in_any_order_and_in_order_are_decoded_once(tmp_path, monkeypatch, frame):
    frame.to_parquet(path := tmp_path / "data.parquet")
    decoded, regrouped = [], row_groups._regrouped
    monkeypatch.setattr(row_groups, "_regrouped", lambda *given: decoded.append(1) or regrouped(*given))
    with open_source(str(path), DataOptions(), tmp_path) as source:
        manifest = source.plan(["y"])

        def numbers(at):
            with source.open(manifest.pieces[at], manifest.header) as part:
                cells = [block.cells(0) for block in part.blocks()]
            return [int(each.texts[code]) for each in cells for code in each.codes]

        slices = list(map(numbers, range(len(manifest.pieces))))
        assert np.concatenate(slices).tolist() == list(range(ROWS))
        assert (len(decoded), parquet._SHARED[source.storage]) == (frame.shape[1], {})
        for at in (4, 0, 4, 5, 2):
            assert numbers(at) == slices[at]


def test_a_bad_cell_in_a_late_slice_is_named_by_its_row(tmp_path, frame):
    frame.loc[5000, "gappy"] = np.inf
    frame.to_parquet(path := tmp_path / "data.parquet")
    assert "row 5001, column 'gappy': inf is not finite" in refusal(tmp_path, path)


def test_a_damaged_column_is_refused(tmp_path, frame):
    frame.to_parquet(path := tmp_path / "data.parquet", write_page_checksum=True, data_page_size=2000)
    content = path.read_bytes()
    path.write_bytes(content[:80_000] + bytes(500) + content[80_500:])
    assert "is not a whole Parquet file" in refusal(tmp_path, path)


def test_a_spilled_group_holds_no_decoded_rows_in_memory(tmp_path):
    def decode(stream, fields):
        return iter([pa.record_batch([pa.array(range(100_000)) for _ in fields], list(map(str, fields)))])

    handle = Handle(0, lambda *where: b"", None)
    opened = Opened(handle, "wide", DataOptions(), None, None, None, (), Storage(), tmp_path, ExitStack())
    group, before = (
        row_groups.SlicedGroup(opened, range(32), decode, 30_000, spills=True),
        pa.total_allocated_bytes(),
    )
    assert group.take(0, opened.handle).shape == (30_000, 32)
    assert pa.total_allocated_bytes() - before < 800_000
    assert group.take(3, opened.handle).column(31)[-1].as_py() == 99_999
