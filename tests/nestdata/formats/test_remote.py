"""Files in a real S3 server on loopback."""

import contextlib
import hashlib
import hmac
import http.server
import json
import threading
import time
import urllib.request

import deltalake
import numpy as np
import pyarrow as pa
import pytest

from nestcore.errors import InputError
from nestdata import limits
from nestdata.formats import remote
from nestdata.formats.delta import list_table
from nestdata.formats.sources import open_source
from nestdata.formats.storage import AccessError, ChangedError, Folder, Storage, StorageError
from nestdata.options import DataOptions
from tests.nestdata.reading import as_parquet, saved
from tests.object_store import (
    ACCESS_KEY,
    BUCKET,
    REGION,
    SECRET_KEY,
    FaultyRelay,
    client_variables,
    object_store,  # noqa: F401
)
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
                    values += block.numbers([0])[0][:, 0].tolist()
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


def test_a_question_mark_in_a_pattern_is_no_option(store):
    for year in (2023, 2024):
        store.put(f"years/year={year}/day=1/part.csv", f"x,label\n{year},0\n")
    for pattern in ("year=202?/day=1", "yea?=*", "year=20??/da?=1/*.csv"):
        assert first_column(f"s3://bucket/years/{pattern}") == [2023, 2024]


@pytest.fixture
def delta(store, tmp_path):
    for values in ([1], [2, 3]):
        table = pa.table({"x": values, "label": values, "g": ["a"] * len(values)})
        deltalake.write_deltalake(tmp_path, table, mode="overwrite", partition_by="g")
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        store.put(f"{tmp_path.name}/{path.relative_to(tmp_path)}", path.read_bytes())
    return f"s3://bucket/{tmp_path.name}"


def read_log(url):
    """Without the listing before it, which would meet any fault first."""
    return list_table(Storage(), Folder(url, url))


def test_a_delta_table_in_a_bucket(delta, monkeypatch):
    assert first_column(delta) == [2, 3]
    with pytest.raises(InputError, match="is a Delta Lake table"):
        first_column(f"{delta}/g=a")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "eu-west-1")
    assert first_column(delta) == [2, 3]


@pytest.mark.parametrize(
    ("variable", "value", "cause"),
    [
        ("AWS_REGION", "eu-west-1", "the region is wrong; set AWS_REGION to the bucket's, us-east-1"),
        ("AWS_SESSION_TOKEN", "a-stale-token", "the session token is not valid"),
        ("AWS_SECRET_ACCESS_KEY", "a-wrong-value", "access was denied"),
    ],
)
def test_a_refusal_is_named_by_its_cause(delta, monkeypatch, variable, value, cause):
    monkeypatch.setenv(variable, value)
    for read in (first_column, read_log):
        with pytest.raises(AccessError, match=cause):
            read(delta)


@contextlib.contextmanager
def failing_store(monkeypatch, status, code):
    """Answers as Amazon does where the real server cannot be made to. The answer to HEAD has no body."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = f"<Error><Code>{code}</Code><Message>Sorry.</Message></Error>".encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body * (self.command == "GET"))

        do_HEAD = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        use(monkeypatch, client_variables(f"http://127.0.0.1:{server.server_port}"))
        monkeypatch.setattr(remote, "PAUSES_S", (0,))
        try:
            yield
        finally:
            server.shutdown()


@pytest.mark.parametrize("read", [first_column, read_log])
def test_an_expired_token_is_named(monkeypatch, read):
    with (
        failing_store(monkeypatch, 400, "ExpiredToken"),
        pytest.raises(AccessError, match="token has expired"),
    ):
        read("s3://bucket/table")


def test_a_passing_fault_on_the_log_says_to_try_again(monkeypatch):
    with failing_store(monkeypatch, 503, "SlowDown"), pytest.raises(StorageError, match=r"503.*SlowDown"):
        read_log("s3://bucket/table")
    use(monkeypatch, client_variables(f"http://127.0.0.1:{free_port()}"))
    with pytest.raises(StorageError, match="Connection refused"):
        read_log("s3://bucket/table")


def allow_everyone(store, prefix):
    """Sets the bucket's policy, by a request that is signed as AWS Signature Version 4 says."""
    rules = {"s3:ListBucket": BUCKET, "s3:GetObject": f"{BUCKET}/{prefix}*"}
    statements = [
        {"Effect": "Allow", "Principal": "*", "Action": action, "Resource": f"arn:aws:s3:::{resource}"}
        for action, resource in rules.items()
    ]
    body = json.dumps({"Version": "2012-10-17", "Statement": statements}).encode()
    now, digest = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), hashlib.sha256(body).hexdigest()
    headers = {"host": f"127.0.0.1:{store.port}", "x-amz-content-sha256": digest, "x-amz-date": now}
    lines, names = [f"{name}:{value}" for name, value in headers.items()], ";".join(headers)
    request = "\n".join(["PUT", f"/{BUCKET}", "policy=", *lines, "", names, digest])
    scope, key = f"{now[:8]}/{REGION}/s3/aws4_request", f"AWS4{SECRET_KEY}".encode()
    signed = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    for step in [*scope.split("/"), signed]:
        key = hmac.digest(key, step.encode(), "sha256")
    headers["Authorization"] = (
        f"AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope}, SignedHeaders={names}, Signature={key.hex()}"
    )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(
        urllib.request.Request(f"{store.endpoint}/{BUCKET}?policy", body, headers, method="PUT")
    ).close()


def test_a_public_bucket_needs_no_credentials(store, delta, monkeypatch, tmp_path):
    allow_everyone(store, tmp_path.name)
    public, private = store.put(f"{tmp_path.name}.csv", CSV), store.put("private", CSV)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-wrong-value")
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    assert (first_column(public), first_column(delta)) == (VALUES.tolist(), [2, 3])
    # Any search for credentials ends on this machine.
    closed = f"http://127.0.0.1:{free_port()}"
    use(monkeypatch, dict.fromkeys(["AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_METADATA_ENDPOINT"], closed))
    use(
        monkeypatch, dict.fromkeys(["AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"], str(tmp_path / "none"))
    )
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SKIP_SIGNATURE"):
        monkeypatch.delenv(name)
    assert (first_column(public), first_column(delta)) == (VALUES.tolist(), [2, 3])
    with pytest.raises(AccessError, match="access was denied"):
        first_column(private)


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
