"""Delta tables, with logs written as the protocol specifies for what deltalake itself does not write."""

import json
import struct
import zlib
from datetime import date

import deltalake
import numpy as np
import pyarrow as pa
import pytest

from nestdata import limits
from nestdata.formats.sources import open_source
from nestdata.options import DataOptions
from tests.nestdata.reading import as_parquet, load, refusal, write

ROWS = {"x": [0.5, 1.5, 2.5, 3.5], "y": [0, 1, 0, 1]}
TYPES = {"x": "double", "y": "long"}


def deletion_vector(folder, name, rows):
    """A 64-bit roaring bitmap with one array container, in a file of its own."""
    bitmap = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    content = b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    write(folder, content, f"{name}/deletion_vector_00000000-0000-0000-0000-000000000000.bin")
    where = {"storageType": "u", "pathOrInlineDv": name + "0" * 20, "offset": 1}
    return where | {"sizeInBytes": len(bitmap), "cardinality": len(rows)}


def add(folder, path, columns, deleted=(), partition=None, **options):
    size = write(folder, as_parquet(columns, **options), path).stat().st_size
    action = {"path": path.replace(" ", "%20"), "size": size, "modificationTime": 1, "dataChange": True}
    action |= {"partitionValues": partition or {}, "stats": json.dumps({"numRecords": len(columns["y"])})}
    return action | ({"deletionVector": deletion_vector(folder, f"d{path[0]}", deleted)} if deleted else {})


def commit(folder, types, files, features=(), partitioned=(), mapping=None, physical=None):
    fields = [{"name": name, "type": kind, "nullable": True, "metadata": {}} for name, kind in types.items()]
    for number, field in enumerate(fields if mapping else (), 1):
        stored = (physical or {}).get(field["name"], field["name"])
        field["metadata"] = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": stored}
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    metadata = {
        "id": "table",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": partitioned,
        "configuration": {"delta.columnMapping.mode": mapping} if mapping else {},
    }
    actions = [
        {"protocol": protocol | {"readerFeatures": features, "writerFeatures": features}},
        {"metaData": metadata},
        *({"add": file} for file in files),
    ]
    write(folder, "\n".join(map(json.dumps, actions)), f"_delta_log/{0:020}.json")
    return folder


def test_the_columns_are_the_schemas_whatever_the_files_hold(tmp_path):
    table = tmp_path / "t"
    files = [
        add(table, "a", ROWS | {"_row-id-col-1": ROWS["y"], "shop": [7] * 4}, partition={"shop": "01"}),
        add(table, "b", {"_change_type": [None], "y": [1], "X": [9.0], "z": [2]}, partition={"shop": "2"}),
    ]
    commit(table, {"shop": "string", "z": "long", **TYPES}, files, partitioned=["shop"])
    loaded = load(tmp_path, table)
    assert loaded.names == ["shop=01", "shop=2", "z", "x"]
    assert loaded.features.T.tolist() == [[1, 1, 1, 1, 0], [0, 0, 0, 0, 1], [2] * 5, [*ROWS["x"], 9]]


@pytest.mark.parametrize("piece_bytes", [2**24, 500])
def test_deleted_rows_are_left_out_and_the_others_keep_their_order(tmp_path, monkeypatch, piece_bytes):
    monkeypatch.setattr(limits, "PIECE_BYTES", piece_bytes)
    table, values = tmp_path / "a table", np.arange(600.0).reshape(6, 100)
    deleted = [[0, 29, 30, 99], [], list(range(100)), [5], list(range(30, 60)), []]
    files = [
        add(table, f"{at} x", {"x": values[at], "y": np.arange(100) % 2}, deleted[at], row_group_size=30)
        for at in (3, 0, 5, 2, 1, 4)
    ]
    commit(table, TYPES, files, ["deletionVectors"])
    (tmp_path / "link").symlink_to(table)
    expected = np.concatenate([np.delete(*pair) for pair in zip(values, deleted, strict=True)])
    for path in (table, tmp_path / "link"):
        assert load(tmp_path, path).features[:, 0].tolist() == expected.tolist()


def test_deleted_rows_in_the_slices_of_one_row_group(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PIECE_BYTES", 2000)
    monkeypatch.setattr(limits, "BLOCK_CELLS", 100)
    values, deleted = np.arange(1000.0), [0, 499, 500, *range(700, 1000)]
    file = add(tmp_path / "t", "a", {"x": values, "y": np.arange(1000) % 2}, deleted)
    table = commit(tmp_path / "t", TYPES, [file], ["deletionVectors"])
    with open_source(str(table), DataOptions(), None) as source:
        assert any(piece.continues for piece in source.plan(["y"]).pieces)
    assert load(tmp_path, table).features[:, 0].tolist() == np.delete(values, deleted).tolist()


def test_a_bad_value_is_named_by_its_row_in_the_file(tmp_path):
    file = add(tmp_path / "t", "a", ROWS | {"x": [np.inf, 1, np.inf, 2]}, [0, 1])
    assert "a, row 3, column 'x'" in refusal(
        tmp_path, commit(tmp_path / "t", TYPES, [file], ["deletionVectors"])
    )


@pytest.mark.parametrize("mapping", ["name", "id"])
def test_columns_are_found_by_their_mapping(tmp_path, mapping):
    """The file's own `x` was dropped from the table."""
    names = ["col-1" if mapping == "name" else "anything", "y", "x"]
    fields = [
        pa.field(name, pa.int64(), metadata={"PARQUET:field_id": str(at)}) for at, name in enumerate(names, 1)
    ]
    stored = pa.table([[4, 5, 6, 7], ROWS["y"], [0] * 4], schema=pa.schema(fields))
    file = add(tmp_path / "t", "a", stored, partition={"col-3": "8"})
    physical = {"x": "col-1", "p": "col-3"}
    types = {"x": "long", "y": "long", "p": "long"}
    table = commit(tmp_path / "t", types, [file], ["columnMapping"], ["p"], mapping, physical)
    loaded = load(tmp_path, table)
    assert (loaded.names, loaded.features.T.tolist()) == (["x", "p"], [[4, 5, 6, 7], [8] * 4])


def test_a_vector_is_one_under_column_mapping_too(tmp_path):
    rows = [{"type": 0, "size": 2, "indices": [at], "values": [4.0]} for at in (0, 1)]
    settings = {"delta.columnMapping.mode": "name"}
    deltalake.write_deltalake(tmp_path / "t", pa.table({"v": rows, "y": [0, 1]}), configuration=settings)
    assert load(tmp_path, tmp_path / "t").features.tolist() == [[4, 0], [0, 4]]


def test_a_widened_type_is_one_type(tmp_path):
    table, day = tmp_path / "t", pa.array([date(2024, 1, 1)] * 4)
    files = [add(table, "a", ROWS | {"x": day}), add(table, "b", ROWS | {"x": day.cast(pa.timestamp("us"))})]
    commit(table, TYPES | {"x": "timestamp_ntz"}, files, ["timestampNtz", "typeWidening"])
    assert load(tmp_path, table).features.tolist() == [[1]] * 8


def test_a_shallow_clone_reads_the_files_of_its_origin(tmp_path):
    origin, clone = tmp_path / "origin", tmp_path / "clone"
    files = [
        add(origin, name, ROWS) | {"path": f"file:{'//' * (name == 'a')}{origin}/{name}"} for name in "ab"
    ]
    files[1]["deletionVector"] = deletion_vector(clone, "b", [1])
    loaded = load(tmp_path, commit(clone, TYPES, files, ["deletionVectors"]))
    assert loaded.features[:, 0].tolist() == [*ROWS["x"], 0.5, 2.5, 3.5]


def test_a_feature_of_the_protocol_that_is_not_known_is_refused(tmp_path):
    table = commit(tmp_path / "t", TYPES, [add(tmp_path / "t", "a", ROWS)], ["rowShuffling"])
    assert "rowShuffling" in refusal(tmp_path, table)
