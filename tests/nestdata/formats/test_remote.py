"""Files in a real S3 server on loopback."""

import contextlib

import deltalake
import numpy as np
import pyarrow as pa
import pytest

from nestcore.errors import InputError
from nestdata import limits
from nestdata.formats import remote
from nestdata.formats.sources import open_source
from nestdata.formats.storage import AccessError, ChangedError, StorageError
from nestdata.options import DataOptions
from tests.nestdata.reading import as_parquet, saved
from tests.object_store import ACCESS_KEY, FaultyRelay, client_variables, object_store  # noqa: F401
from tests.support import free_port

VALUES = np.arange(3000.0)
CSV = "x,label\n" + "".join(f"{value},1\n" for value in VALUES)


def use(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def store(object_store, monkeypatch):  # noqa: F811
    use(monkeypatch, object_store.variables)
    monkeypatch.setattr(remote, "PAUSES_S", (0, 0))
    monkeypatch.setattr(limits, "PIECE_BYTES", 10_000)
    return object_store


def first_column(url, before_reading=lambda: None):
    values = []
    with open_source(url, DataOptions(), None) as source:
        plan = source.plan(["label"])
        before_reading()
        for piece in plan.pieces:
            with source.open(piece, plan.header) as part:
                for block in part.blocks():
                    block.numbers([0], out := np.empty((block.rows, 1)))
                    values += out[:, 0].tolist()
    return values


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        as_parquet({"x": VALUES, "label": VALUES}, row_group_size=700),
        saved(np.savez, X=VALUES[:, None], y=VALUES),
        pa.compress(CSV.encode(), "zstd", asbytes=True),
    ],
    ids=["csv", "parquet", "npz", "zstd"],
)
def test_an_object_is_read_like_a_file(store, content):
    assert first_column(store.put("one", content)) == VALUES.tolist()


def test_folders_and_patterns(store):
    for key, value in {"a=1/p-10": 3, "a=1/p-2": 2, "a=0/p-1": 1, "_temporary/p-0": 9}.items():
        store.put(f"set/{key}.csv", f"x,label\n{value},0\n")
    store.put("settings.csv", "x,label\n9,0\n")
    assert first_column("s3://bucket/set/") == [1, 2, 3]
    assert first_column("s3://bucket/set/*/p-?.csv") == [1, 2]
    for absent in ("s3://bucket/se", "s3://other-bucket/set"):
        with pytest.raises(AccessError, match="no such file"):
            first_column(absent)


def test_a_delta_table_in_a_bucket(store, tmp_path):
    for values in ([1], [2, 3]):
        deltalake.write_deltalake(tmp_path, pa.table({"x": values, "label": values}), mode="overwrite")
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        store.put(f"delta/{path.relative_to(tmp_path)}", path.read_bytes())
    assert first_column("s3://bucket/delta") == [2, 3]


def test_an_object_that_is_replaced_is_noticed(store):
    with pytest.raises(ChangedError, match="s3://bucket/moving changed"):
        first_column(store.put("moving", CSV), lambda: store.put("moving", CSV + "1,1\n"))


@pytest.mark.parametrize("variable", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"])
def test_wrong_credentials_are_named_but_not_shown(store, monkeypatch, variable):
    url = store.put("private", CSV)
    monkeypatch.setenv(variable, "a-wrong-value")
    with pytest.raises(AccessError, match="check the credentials") as caught:
        first_column(url)
    assert "a-wrong-value" not in str(caught.value)
    assert ACCESS_KEY not in str(caught.value)


@pytest.mark.parametrize(
    "url", ["s3://me:hunter/2@bucket/x", "s3://bucket/x?secret_key=hunter2", "https://hunter2"]
)
def test_a_url_with_a_secret_is_refused_and_not_repeated(url):
    with pytest.raises(InputError) as caught:
        first_column(url)
    assert "hunter" not in str(caught.value)


def test_dropped_connections_are_tried_again_but_not_for_ever(store, monkeypatch):
    url = store.put("dropped", as_parquet({"x": VALUES, "label": VALUES}))
    with contextlib.closing(FaultyRelay(store, lambda number: None if number % 2 else "drop")) as relay:
        use(monkeypatch, relay.variables)
        assert first_column(url) == VALUES.tolist()
        assert relay.faults
    with contextlib.closing(FaultyRelay(store, lambda number: "drop")) as relay:
        use(monkeypatch, relay.variables)
        with pytest.raises(StorageError, match="failed 3 times"):
            first_column(url)


def test_a_store_that_is_not_there(store, monkeypatch):
    use(monkeypatch, client_variables(f"http://127.0.0.1:{free_port()}"))
    with pytest.raises(StorageError, match="check the network and the endpoint"):
        first_column("s3://bucket/one")
