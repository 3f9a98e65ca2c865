"""`nestgrad predict --out`, and models behind a URL."""

import io

import numpy as np
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

from nestcore.errors import InputError
from nestdata import limits
from nestdata.model import Model, load_model
from nestgrad.cli import predict
from tests.nestdata.reading import load, write
from tests.object_store import BUCKET, object_store  # noqa: F401

ROWS = "id,x\n=1+1,0\n,2\n"


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.setattr(predict, "configure_logs", lambda: None)
    monkeypatch.chdir(tmp_path)
    encoding = load(tmp_path, "x,y\n1,3\n2,7\n").data.encoding
    Model(encoding, np.ones((1, 1)), -np.ones(1)).save(tmp_path / "model.json")
    write(tmp_path, ROWS, "new.csv")


def run(*arguments):
    return CliRunner().invoke(predict.command, arguments, catch_exceptions=False).stdout


def test_a_file_holds_what_standard_output_would(tmp_path):
    assert run(".", "new.csv", "--id", "id", "--out", "out/p.csv") == ""
    assert (tmp_path / "out/p.csv").read_text() == run(".", "new.csv", "--id", "id")


def test_parquet_has_typed_classes_and_ids_as_they_were():
    run(".", "new.csv", "--id", "id", "--out", "p.parquet")
    low = 1 / (1 + np.e)
    assert pq.read_table("p.parquet").to_pydict() == {
        "id": ["=1+1", None],
        "prediction": [3, 7],
        "probability_3": pytest.approx([1 - low, low]),
        "probability_7": pytest.approx([low, 1 - low]),
    }


@pytest.mark.parametrize("out", ["p.csv", "p.parquet"])
def test_a_late_bad_row_leaves_the_earlier_file(tmp_path, monkeypatch, out):
    monkeypatch.setattr(limits, "BLOCK_CHARACTERS", 256)
    write(tmp_path, "x\n" + "1\n" * 5000 + "word\n", "new.csv")
    write(tmp_path, "earlier", out)
    before = set(tmp_path.iterdir())
    with pytest.raises(InputError, match="line 5002"):
        run(".", "new.csv", "--out", out)
    assert (tmp_path / out).read_text() == "earlier"
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("./new.csv", "would replace the data"),
        ("model.json", "ends in .csv or .parquet"),
        ("new.csv/p.csv", "cannot write new.csv/p.csv"),
    ],
)
def test_a_bad_place_is_refused(tmp_path, out, message):
    with pytest.raises(InputError, match=message):
        run(".", "new.csv", "--out", out)
    assert (tmp_path / "new.csv").read_text() == ROWS


def test_the_model_and_the_output_may_be_in_a_bucket(tmp_path, monkeypatch, object_store):  # noqa: F811
    for name, value in object_store.variables.items():
        monkeypatch.setenv(name, value)
    url = object_store.put("run/model.json", (tmp_path / "model.json").read_bytes())
    expected = run(".", "new.csv")
    assert run(url, "new.csv") == run(f"file://{tmp_path}", "new.csv") == expected
    run(f"s3://{BUCKET}/run/", "new.csv", "--out", f"s3://{BUCKET}/scored/p.parquet")
    assert pq.read_table(io.BytesIO(object_store.get("scored/p.parquet")))["prediction"].to_pylist() == [3, 7]
    with pytest.raises(InputError, match=r"scored/model\.json: no such file"):
        load_model(f"s3://{BUCKET}/scored")
