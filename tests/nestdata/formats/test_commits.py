"""No path, link or pattern reads stale files in silence."""

import json
from pathlib import Path

import pytest

from nestcore.errors import InputError
from nestdata.formats.sources import open_source
from nestdata.options import DataOptions
from tests.nestdata.reading import as_parquet, write

CONTENT = as_parquet({"x": [1, 2], "y": [0, 1]})
UUID = "0a1b2c3d-0000-4000-8000-00000000abcd"


def listed(path):
    """The names of the files, and the notes."""
    with open_source(str(path), DataOptions(), None) as source:
        return [Path(piece.file.address).name for piece in source.files], " ".join(map(str, source.notes))


@pytest.mark.parametrize(
    ("name", "marker", "file"),
    [
        ("Delta Lake", "_delta_log/0.json", "g=a/0.parquet"),
        ("Delta Lake", "_delta_log/0.json", "Xq/0.parquet"),
        ("Iceberg", f"metadata/00001-{UUID}.metadata.json", "data/0101/g=a/0.parquet"),
        ("Hudi", ".hoodie/hoodie.properties", "emea/2026/0.parquet"),
        ("Hudi", "emea/.hoodie_partition_metadata", "emea/0.parquet"),
        ("Hive", "_", "base_0000002/000000_0"),
        ("Paimon", "_", f"bucket-0/data-{UUID}-0.parquet"),
        ("DuckLake", "_", f"main/ducklake-{UUID}.parquet"),
    ],
)
def test_every_way_into_a_table_is_refused(tmp_path, monkeypatch, name, marker, file):
    write(tmp_path, "{}", f"t/{marker}")
    path = write(tmp_path, CONTENT, f"t/{file}")
    (tmp_path / "link").symlink_to(path.parent)
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "part").symlink_to(path)
    monkeypatch.chdir(folder := path.parent)
    doubled, back = f"{folder.parent}//{folder.name}", f"../{folder.name}/."
    ways = [folder, doubled, back, "./", "*", f"file://{folder}/?*", f"{tmp_path}/t/**"]
    for way in [*ways, tmp_path / "link", tmp_path / "links", tmp_path / "l*" / "*"]:
        with pytest.raises(InputError, match=f"{name} table"):
            listed(way)
    for way in (path, tmp_path / "links" / "part"):
        assert listed(way)[1].startswith("check")
        assert f"{name} table" in listed(way)[1]


def test_what_merely_lies_near_a_table_is_read(tmp_path):
    write(tmp_path, "{}", "t/_delta_log/0.json")
    write(tmp_path, "x,y\n1,0\n", "t/exports/a.csv")
    write(tmp_path, "{}", "metadata/survey.metadata.json")
    write(tmp_path, CONTENT, "data/a.parquet")
    assert listed(tmp_path / "*" / "*" / "*.csv") == (["a.csv"], "")
    assert listed(tmp_path / "data") == (["a.parquet"], "")


def batch(*names, action="add"):
    return "\n".join(
        ["v1", *(json.dumps({"path": f"s3://moved/{name}", "action": action}) for name in names)]
    )


def test_a_stream_has_the_files_that_its_log_names(tmp_path):
    for name in ("g=a b/1.csv", "g=a b/2.csv", "g=c/1.csv", "g=c/3.csv", "g=c/4.csv"):
        write(tmp_path, "x,y\n1,0\n", name)
    write(tmp_path, batch("g=c/4.csv"), "_spark_metadata/8")
    write(tmp_path, batch("g=a%20b/1.csv"), "_spark_metadata/9.compact")
    write(tmp_path, batch("g=c/3.csv"), "_spark_metadata/10")
    for way in (tmp_path, tmp_path / "*" / "*.csv"):
        assert listed(way)[0] == ["1.csv", "3.csv"]
        assert "left out 3 files" in listed(way)[1]
    assert listed(tmp_path / "g=c")[0] == ["3.csv"]
    assert "never committed" in listed(tmp_path / "g=c" / "1.csv")[1]
    (tmp_path / "g=c" / "3.csv").unlink()
    with pytest.raises(InputError, match=r"lacks g=c/3\.csv"):
        listed(tmp_path)
    write(tmp_path, batch(), "_spark_metadata/12")
    with pytest.raises(InputError, match="cannot tell which files were committed"):
        listed(tmp_path)


def test_a_databricks_folder_has_its_committed_files(tmp_path):
    vacuumed, replaced, kept, retried, unfinished = (
        write(tmp_path, CONTENT, f"part-{at}-tid-{transaction}-a.parquet").name
        for at, transaction in enumerate([1, 2, 3, 3, 4])
    )
    write(tmp_path, json.dumps({"added": [replaced], "removed": []}), "_committed_2")
    write(tmp_path, json.dumps({"added": [kept], "removed": [replaced]}), "_committed_3")
    write(tmp_path, "", "_started_4")
    for way in (tmp_path, tmp_path / "part-*"):
        assert listed(way)[0] == [vacuumed, kept]
    assert [bool(listed(tmp_path / name)[1]) for name in (kept, retried, unfinished)] == [False, True, True]
    with pytest.raises(InputError, match="no job has committed"):
        listed(tmp_path / "part-4*")


@pytest.mark.parametrize("staging", ["_temporary", ".spark-staging-1", "__magic_job-1"])
def test_an_unfinished_job_is_pointed_out(tmp_path, staging):
    write(tmp_path, CONTENT, "g=a/0.parquet")
    assert listed(tmp_path) == (["0.parquet"], "")
    write(tmp_path, CONTENT, f"{staging}/0/1.parquet")
    for way in (tmp_path, tmp_path / "g=a", tmp_path / "*" / "*", tmp_path / staging / "0"):
        assert listed(way)[1].startswith("check")
        assert staging in listed(way)[1]
