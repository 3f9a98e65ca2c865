"""Tables as pandas, Spark, Delta Lake and Excel store them: their own types and metadata count."""

import json
import sys
import zipfile

import deltalake
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nestdata import limits
from nestdata.formats import json_lines, vectors
from nestdata.formats.sources import open_source
from nestdata.formats.storage import AccessError
from nestdata.options import DataOptions
from tests.nestdata.reading import as_parquet, load, refusal, saved, write

FRAME = pd.DataFrame({"x": [0.5, 1.5, 2.5, 3.5], "y": [0, 1, 0, 1]})
VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


@pytest.mark.parametrize("method", ["to_parquet", "to_feather"])
@pytest.mark.parametrize("names", [["customer"], ["region", "day"], [None, None], ["__null_dask_index__"]])
def test_a_stored_index_is_no_feature(tmp_path, method, names):
    frame = FRAME.set_index([pd.Index([7, 3, 9, 1], name=name) for name in names])
    loaded = load(tmp_path, saved(getattr(frame, method)))
    assert loaded.names == ["x"]
    assert "left out" in loaded.description


def test_an_index_counts_on_request(tmp_path):
    content = saved(FRAME.set_index(["x", "y"]).assign(z=[1, 1, 2, 2]).to_parquet)
    assert load(tmp_path, content, numeric=("x",)).names == ["z", "x"]
    assert load(tmp_path, as_parquet({**FRAME, "__null_dask_index__": range(4)})).names == ["x"]


@pytest.mark.parametrize(
    "content",
    [
        saved(FRAME.assign(x=pd.Categorical([30, 10, 20, 10])).to_parquet),
        saved(FRAME.assign(x=pd.Categorical([30.0, 10.0, 20.0, 10.0])).to_feather),
        as_parquet({"x": pa.array([30, 10, 20, 10]).dictionary_encode(), "y": FRAME.y}),
        as_parquet({"x": ["30", "10", "20", "10"], "y": FRAME.y}),
        saved(FRAME.assign(x=["30", "10", "20", "10"]).to_json, orient="records", lines=True),
    ],
    ids=["pandas category", "in feather", "arrow dictionary", "strings", "json strings"],
)
def test_categories_and_strings_are_levels_whatever_they_hold(tmp_path, content):
    loaded = load(tmp_path, content)
    assert loaded.names == ["x=10", "x=20", "x=30"]
    assert loaded.features.argmax(axis=1).tolist() == [2, 0, 1, 0]
    assert "--numeric x" in loaded.description
    assert load(tmp_path, content, numeric=("x",)).features[:, 0].tolist() == [30, 10, 20, 10]


def test_many_numbers_stored_as_text_need_a_word_from_the_user(tmp_path):
    content = as_parquet({"x": [f"{row % 30}.5" for row in range(90)], "y": [0, 1] * 45})
    assert "--numeric x" in refusal(tmp_path, content)


def test_page_checksums_are_verified(tmp_path):
    content = as_parquet(FRAME, write_page_checksum=True, compression="none", write_statistics=False)
    assert load(tmp_path, content).data.rows == 4
    damaged = content.replace(np.float64(1.5).tobytes(), np.float64(9.5).tobytes())
    assert "checksum" in refusal(tmp_path, damaged)


def test_an_arrow_stream_is_read_and_a_damaged_one_refused(tmp_path):
    def save(file):
        table = pa.table({"x": ["aa", "b", "aa", "b"], "y": FRAME.y})
        with pa.ipc.new_stream(file, table.schema) as writer:
            writer.write_table(table, max_chunksize=3)

    assert load(tmp_path, saved(save)).features[:, 0].tolist() == [1, 0, 1, 0]
    offsets, wrong = (np.array(each, np.int32).tobytes() for each in ([0, 2, 3, 5], [0, 2**30, 3, 5]))
    assert "not a whole Arrow file" in refusal(tmp_path, saved(save).replace(offsets, wrong))


def as_vectors(*rows, **others):
    return as_parquet({"features": pa.array(rows, VECTOR), "label": [0.0, 1.0, 0.0][: len(rows)], **others})


DENSE = {"type": 1, "values": [1.5, 0, 2]}
SPARSE = {"type": 0, "size": 3, "indices": [1], "values": [4.0]}


def test_a_spark_vector_is_a_column_for_each_entry(tmp_path):
    content = as_vectors(DENSE, SPARSE, None, age=[1, 2, 3])
    loaded = load(tmp_path, content)
    assert loaded.names == ["features[0]", "features[1]", "features[2]", "age"]
    assert loaded.features.tolist() == [[1.5, 0, 2, 1], [0, 4, 0, 2], [0.75, 2, 1, 3]]
    assert load(tmp_path, content, drop=("features",)).names == ["age"]


def test_a_long_spark_vector_stays_sparse(tmp_path):
    size = vectors.MOST_AS_COLUMNS * 512
    rows = [SPARSE | {"size": size, "indices": [index]} for index in (5, size - 1)]
    assert "--drop id" in refusal(tmp_path, as_vectors(*rows, id=[1, 2]))
    path = write(tmp_path, as_vectors(*rows, id=[1, 2]))
    assert load(tmp_path, path, drop=("features",), validation=str(path)).names == ["id"]
    write(tmp_path, as_vectors(), "parts/part-0")
    write(tmp_path, as_vectors(*rows, w=[1, 2]), "parts/part-1")
    loaded = load(tmp_path, tmp_path / "parts", weight="w")
    assert all(batch.is_sparse for batch in loaded.data.batches())
    assert (np.argwhere(loaded.features).tolist(), loaded.weights.tolist()) == (
        [[0, 5], [1, size - 1]],
        [1, 2],
    )


@pytest.mark.parametrize(
    "bad", [{"size": 4}, {"indices": [3]}, {"indices": [0, 1]}, {"indices": [1, 1], "values": [1, 2]}]
)
def test_a_bad_vector_is_found_by_its_row(tmp_path, bad):
    assert "row 2, column 'features': the vector's" in refusal(tmp_path, as_vectors(DENSE, SPARSE | bad))


def test_a_delta_table_gives_its_current_rows(tmp_path):
    table = tmp_path / "table"
    partitioned = {"partition_by": ["y", "shop"]}
    deltalake.write_deltalake(table, FRAME.assign(x=-1.0, shop="9"), **partitioned)
    deltalake.write_deltalake(table, FRAME.assign(shop=["1", "1", "a b/%", None]), mode="overwrite")
    later = pd.DataFrame({"x": [8.5], "y": [1], "shop": ["1"], "z": [6.0]})
    deltalake.write_deltalake(table, later, mode="append", schema_mode="merge")
    deltalake.DeltaTable(table).delete("x = 1.5")
    loaded = load(tmp_path, table)
    frame = pd.DataFrame(loaded.features, columns=loaded.names).assign(y=loaded.labels).sort_values("x")
    assert frame.to_dict("list") == {
        "x": [0.5, 2.5, 3.5, 8.5],
        "z": [6, 6, 6, 6],
        "shop=": [0, 0, 1, 0],
        "shop=1": [1, 0, 0, 1],
        "shop=a b/%": [0, 1, 0, 0],
        "y": [0, 0, 1, 1],
    }
    for inside in (table / "y=1", table / "*" / "*" / "*.parquet"):
        assert "is a Delta Lake table" in refusal(tmp_path, inside)


def test_a_delta_table_that_allows_deletion_vectors_loses_its_deleted_rows(tmp_path):
    settings = {"delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake(tmp_path / "t", FRAME[["y", "x"]], partition_by="y", configuration=settings)
    deltalake.DeltaTable(tmp_path / "t").delete("x = 0.5")
    assert sorted(load(tmp_path, tmp_path / "t").features[:, 0]) == [1.5, 2.5, 3.5]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    workbook = saved(FRAME.to_excel)
    write(tmp_path, "{}", "table/_delta_log/0.json")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "nestgrad[delta]" in refusal(tmp_path, tmp_path / "table")
    assert "nestgrad[xlsx]" in refusal(tmp_path, workbook)


def test_a_workbook_needs_a_temporary_folder(tmp_path):
    path = str(write(tmp_path, saved(FRAME.to_excel)))
    with (
        open_source(path, DataOptions(), tmp_path / "absent") as source,
        pytest.raises(AccessError, match="TMPDIR"),
    ):
        source.plan(["y"])


@pytest.mark.parametrize(
    ("marker", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
@pytest.mark.parametrize("path", ["table", "table/data", "table/data/*.parquet", "*/**/*.parquet"])
def test_other_table_formats_are_refused_by_name(tmp_path, marker, name, path):
    write(tmp_path, "{}", f"lake/table/{marker}")
    write(tmp_path, as_parquet(FRAME), "lake/table/data/0.parquet")
    assert f"Apache {name} table" in refusal(tmp_path, tmp_path / "lake" / path)


def as_workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def test_a_workbook_has_titles_sheets_and_row_numbers(tmp_path, monkeypatch):
    north = [["Customers"], [], ["y", "zip", "x"], [True, "00501", 1.234], [False, "10001"]]
    content = as_workbook(North=north, South=[*north, [True, "10001", "#DIV/0!"]])
    loaded = load(tmp_path, content)
    assert loaded.names == ["zip=00501", "zip=10001", "x"]
    assert loaded.features.tolist() == [[1, 0, 1.234], [0, 1, 1.234]]
    assert "--sheet names another, such as 'South'" in loaded.description
    for sheet in ("South", "2"):
        assert "line 6, column 'x': '#DIV/0!'" in refusal(tmp_path, content, sheet=sheet)
    assert "no sheet 'East'" in refusal(tmp_path, content, sheet="East")
    monkeypatch.setattr(limits, "MAX_SHEET_BYTES", 100)
    assert "the limit is 100" in refusal(tmp_path, content)


def test_a_workbook_may_have_a_cover_and_numbers_typed_as_text(tmp_path):
    content = as_workbook(Empty=[], Notes=[["Read me"]], Data=[["x", "label"], ["1,5", 0], [2.25, 1]])
    assert "line 2, column 'x': the decimal mark of '1,5'" in refusal(tmp_path, content)
    assert load(tmp_path, content, decimal=",").features.tolist() == [[1.5], [2.25]]


def test_a_row_of_a_workbook_has_a_limit_after_decompression(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "book", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", "")
        book.writestr("xl/worksheets/sheet1.xml", "<row>" + "<c/>" * 5_000_000)
    assert "a row past the limit" in refusal(tmp_path, path)


def as_lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def test_json_lines_may_nest_and_leave_out_keys(tmp_path):
    rows = [{"y": "a", "user": None}, {"user": {"age": 4, "paid": True}, "y": "b", "tags": [1]}]
    write(tmp_path, as_lines(*rows), "parts/1")
    write(tmp_path, as_lines({"y": "a", "user": {"age": 2}}), "parts/2")
    assert "column 'tags': its type, a list," in refusal(tmp_path, tmp_path / "parts")
    loaded = load(tmp_path, tmp_path / "parts", drop=("tags",))
    assert (loaded.names, loaded.features.tolist()) == (["user.age", "user.paid"], [[3, 1], [4, 1], [2, 1]])


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('{"x": 1, "y"', ": not valid JSON"),
        ("[1]", ": not a JSON object"),
        ('{"x": "\\ud800", "y": 1}', ": not valid JSON"),
        ('{"x": 1, "y": 1, "new": 2}', ": the key 'new'"),
        ('{"x": "n.a.", "y": 1}', ", column 'x': 'n.a.' in a column of numbers"),
        ('{"x": 1' + "0" * 400 + ', "y": 1}', ", column 'x': inf is not finite"),
        ('{"x":' * 100_000, ": nested deeper than the limit of 32"),
        ('{"x": [' + "[]," * 100_000, ": more than the limit of 65,536 values"),
    ],
    ids=range(8),
)
def test_a_bad_json_line_is_found_by_its_number(tmp_path, monkeypatch, line, expected):
    monkeypatch.setattr(json_lines, "SAMPLE_BYTES", 100)
    assert f"line 22{expected}" in refusal(tmp_path, as_lines(*FRAME.to_dict("records") * 5) + "\n" + line)


@pytest.mark.parametrize("above", ["# exported today\n", "// one\n// two\n\n", "```jsonl\r\n"])
def test_text_above_json_lines_is_named_as_the_cause(tmp_path, above):
    assert "JSON Lines below a comment" in refusal(tmp_path, above + as_lines(*FRAME.to_dict("records")))


@pytest.mark.parametrize("options", [{}, {"orient": "records"}, {"indent": 2}, {"orient": "split"}])
def test_other_json_is_told_from_json_lines(tmp_path, options):
    assert "lines=True" in refusal(tmp_path, FRAME.to_json(**options))


def test_a_long_value_that_is_often_repeated_takes_no_memory(tmp_path):
    column = pa.DictionaryArray.from_arrays(pa.array(np.arange(60_000) % 2), ["a" * 2**20, "b"])
    pq.write_table(pa.table({"x": column, "y": column.indices}), tmp_path / "t", store_schema=False)
    assert load(tmp_path, tmp_path / "t").features.sum(axis=0).tolist() == [30_000, 30_000]
