"""A date, a time or a duration means the same in every format and unit, in training and in new rows."""

from dataclasses import replace
from datetime import datetime, timedelta

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from nestcore.errors import InputError
from nestcore.notes import Level
from nestdata.encoding.column import Column
from nestdata.new_rows import NewRows
from nestdata.options import DataOptions
from tests.nestdata.reading import as_parquet, dense, load, refusal, saved, write

SECONDS = [14854, -86394.5, 259200, 0]
WAITS = [timedelta(seconds=each) for each in SECONDS]
MOMENTS = [datetime(2024, 1, 1), datetime(2024, 1, 1, 10, 30), datetime(2024, 1, 2, 0, 0, 1, 500_000)]


def table(values, kind=None):
    return pa.table({"t": pa.array(values, kind), "y": np.arange(len(values)) % 2})


def as_tools_write(rows):
    yield as_parquet(rows)
    yield rows.to_pandas().to_csv(index=False)
    yield rows.to_pandas().to_json(orient="records", lines=True, date_format="iso")
    yield pl.from_arrow(rows).write_ndjson()


def by_duckdb(folder, rows):
    duckdb.from_arrow(rows).write_csv(str(folder / "duck.csv"))
    return (folder / "duck.csv").read_text()


def predicted(folder, encoding, content):
    """The features, and the warnings."""
    rows = NewRows(str(write(folder, content, "new")), encoding, DataOptions())
    features = np.vstack([dense(inputs.features) for inputs in rows.inputs()])
    return features.tolist(), " ".join(note.text for note in rows.notes() if note.level == Level.WARNING)


def of_revision_2(encoding, column):
    return replace(encoding, inputs=replace(encoding.inputs, columns=[column], revision=2))


def test_a_moment_is_one_level(tmp_path):
    rows = table(MOMENTS, pa.timestamp("us"))
    zoned = table(rows["t"].chunk(0).cast(pa.timestamp("ms", "Asia/Kolkata")))
    contents = [*as_tools_write(rows), *as_tools_write(zoned), as_parquet(table(MOMENTS, pa.timestamp("ns")))]
    contents += [by_duckdb(tmp_path, zoned), pl.from_arrow(zoned).write_csv()]
    contents += [saved(rows.to_pandas().to_excel, index=False)]
    encoding = load(tmp_path, contents[0]).data.encoding
    assert encoding.features == ["t=2024-01-01", "t=2024-01-01 10:30:00", "t=2024-01-02 00:00:01.5"]
    assert encoding.needs_format_3
    for content in contents:
        assert load(tmp_path, content).names == encoding.features
        assert predicted(tmp_path, encoding, content) == (np.eye(3).tolist(), "")


def test_an_older_models_times_match_by_spelling_and_then_by_meaning(tmp_path):
    levels = ["2024-01-01 00:00:00.000000", "2024-01-01 00:00:00.000000000", "2024-01-02 01:00:00.000+0100"]
    encoding = of_revision_2(load(tmp_path, "t,y\na,0\nb,1\n").data.encoding, Column("t", levels=levels))
    for unit, expected in (("us", [1, 0, 0]), ("ns", [0, 1, 0])):
        content = as_parquet(table(MOMENTS[:1], pa.timestamp(unit)))
        assert predicted(tmp_path, encoding, content) == ([expected], "")
    assert predicted(tmp_path, encoding, "t,y\n2024-01-02,0\n") == ([[0, 0, 1]], "")


def test_a_duration_is_a_number_of_seconds(tmp_path):
    contents = [
        *as_tools_write(table(WAITS)),
        *(as_parquet(table(WAITS, pa.duration(u))) for u in ("ms", "ns")),
    ]
    encoding, clocks = load(tmp_path, contents[0]).data.encoding, by_duckdb(tmp_path, table(WAITS))
    assert encoding.needs_format_3
    for content in contents:
        loaded = load(tmp_path, content)
        assert (loaded.features[:, 0].tolist(), loaded.data.encoding.inputs) == (SECONDS, encoding.inputs)
    assert load(tmp_path, clocks, numeric=("t",)).data.encoding.inputs == encoding.inputs
    for content in [*contents, clocks]:
        assert predicted(tmp_path, encoding, content) == ([[each] for each in SECONDS], "")


def test_durations_in_workbooks_and_structured_arrays(tmp_path):
    book, rows = openpyxl.Workbook(), [(timedelta(hours=4), 0), (timedelta(hours=30), 1)]
    for row in [("t", "y"), *rows]:
        book.active.append(row)
    arrays = (np.array(rows, [("t", f"m8[{unit}]"), ("y", int)]) for unit in ("h", "s", "ns"))
    for content in (saved(book.save), *(saved(np.save, array) for array in arrays)):
        assert load(tmp_path, content).features.tolist() == [[14_400], [108_000]]


def test_durations_as_levels(tmp_path):
    encoding = load(tmp_path, as_parquet(table(WAITS)), categorical=("t",)).data.encoding
    expected = predicted(tmp_path, encoding, as_parquet(table(WAITS, pa.duration("ns"))))
    assert (np.sum(expected[0], axis=0).tolist(), expected[1]) == ([1] * 4, "")
    assert predicted(tmp_path, encoding, table(WAITS).to_pandas().to_csv()) == expected


@pytest.mark.parametrize("cells", [["1 day", "30 days", "never"], ["10:30:00", "11:00:00"], ["P1D", "P2X"]])
def test_what_is_not_clearly_a_duration_stays_text(tmp_path, cells):
    frame = pd.DataFrame({"t": cells * 2, "y": [0, 1] * len(cells)})
    for content in (frame.to_csv(index=False), frame.to_json(orient="records", lines=True)):
        assert load(tmp_path, content).names == [f"t={cell}" for cell in cells]


def test_a_stray_word_among_many_durations_is_refused(tmp_path):
    content = "t,y\nsoon,0\n" + "".join(f"1 days 00:{row % 30:02}:00,{row % 2}\n" for row in range(90))
    assert "looks like dates, times or numbers with units" in refusal(tmp_path, content)


def test_durations_and_plain_numbers_never_mix_in_silence(tmp_path):
    timed, plain = as_parquet(table(WAITS)), as_parquet(table(SECONDS * 2))
    assert "taken as seconds" in predicted(tmp_path, load(tmp_path, timed).data.encoding, plain)[1]
    for content in (timed, "t,y\n3 days,0\n"):
        with pytest.raises(InputError, match="plain number"):
            predicted(tmp_path, load(tmp_path, plain).data.encoding, content)
    write(tmp_path, timed, "parts/0")
    write(tmp_path, plain, "parts/1")
    assert "mixes numbers in seconds with plain ones" in refusal(tmp_path, tmp_path / "parts")


def test_an_older_model_counts_ticks_as_it_did_and_warns(tmp_path):
    content = as_parquet(table(WAITS, pa.duration("ms")))
    encoding = of_revision_2(load(tmp_path, content).data.encoding, Column("t"))
    features, warnings = predicted(tmp_path, encoding, content)
    assert features == [[1000 * each] for each in SECONDS]
    assert "does not know the unit of 't'" in warnings
