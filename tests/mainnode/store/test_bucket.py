"""`--out` as a URL, against a real S3 server."""

import contextlib
import http.client
import http.server
import json
import os
import secrets
import shutil
import socket
import threading

import pytest

from nestcore.errors import FolderBusyError, InputError, TemporaryError
from nestgrad.mainnode.run.folder import RunFolder, open_store
from nestgrad.mainnode.settings import Settings
from nestgrad.mainnode.store.leadership import lead
from nestgrad.mainnode.store.objects import ConditionalObjects
from tests.object_store import BUCKET, SECRET_KEY, client_variables, object_store  # noqa: F401
from tests.support import nestgrad, wait_until

SETTINGS = Settings(workers=1, tolerance=0)


@pytest.fixture
def url(object_store, monkeypatch):  # noqa: F811
    for name, value in object_store.variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("nestdata.formats.remote.PAUSES_S", ())
    return f"s3://{BUCKET}/{secrets.token_hex(4)}/run"


@pytest.fixture
def gateway(url, object_store, monkeypatch):  # noqa: F811
    """Stands before the store. It can be down, or drop the conditions as some gateways do."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def forward(self):
            if server.is_down:
                return self.connection.shutdown(socket.SHUT_RDWR)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if server.ignores_conditions and ("If-Match" in self.headers or "If-None-Match" in self.headers):
                object_store.put(self.path.removeprefix(f"/{BUCKET}/"), body)
                status, headers, content = 200, [("ETag", '"any"'), ("Content-Length", "0")], b""
            else:
                with contextlib.closing(http.client.HTTPConnection("127.0.0.1", object_store.port)) as store:
                    store.request(self.command, self.path, body, dict(self.headers))
                    answer = store.getresponse()
                    status, headers, content = answer.status, answer.getheaders(), answer.read()
            self.send_response_only(status)
            for name, value in headers:
                if name.lower() != "transfer-encoding":
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.is_down = server.ignores_conditions = False
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        for name, value in client_variables(f"http://127.0.0.1:{server.server_port}").items():
            monkeypatch.setenv(name, value)
        yield server
        server.shutdown()


def opened(url, work_dir, **flags):
    return RunFolder(open_store(url, work_dir), SETTINGS, **flags)


def write(store, text, *names):
    for name in names:
        store.save(store.path / name, lambda path: path.write_text(text))
    store.commit()


def finish(folder, text, *further_names):
    folder.begin()
    write(folder.store, text, "model.json", "summary.json", *further_names)
    folder.finish()


def published(url):
    objects = ConditionalObjects(url)
    # The server may still list an object for a moment after it was deleted.
    return {name: found[0] for name in objects.sizes("") if (found := objects.get(name))}


def test_a_run_ends_in_the_bucket_and_is_resumed_from_there(url, tmp_path):
    def train(*options, expect=0):
        job = ["sample:iris", "--workers=1", "--out", url, "--work-dir", tmp_path / "work", *options]
        done = nestgrad("train", *job, expect=expect, cwd=tmp_path)
        assert [path.name for path in tmp_path.rglob("*")] == ["work"]
        return done.stdout + done.stderr

    assert f"model: {url}/model.json" in train("--max-iter=2")
    first = published(url)
    assert first.keys() == {"model.json", "summary.json", "run.json", "rounds.jsonl", "checkpoint.npz"}

    assert f"cannot resume the run in {url}: " in train("--resume", "--C=3", expect=2)
    assert published(url) == first

    assert "resuming after round" in train("--resume")
    assert json.loads(published(url)["summary.json"])["converged"]
    assert published(url)["model.json"] != first["model.json"]
    assert not ConditionalObjects(url).sizes(".nestgrad/parts")


def test_a_finished_run_is_replaced_only_on_request_and_whole(url, tmp_path):
    with opened(url, tmp_path) as folder:
        finish(folder, "first", "audit.jsonl")
    with pytest.raises(InputError, match=f"{url} holds a finished run"), opened(url, tmp_path):
        pass
    with opened(url, tmp_path, overwrite=True) as folder:
        finish(folder, "second")
    assert published(url) == {"model.json": b"second", "summary.json": b"second"}


def test_a_second_main_node_is_refused_at_its_start(url, tmp_path):
    first = lead(open_store(url, tmp_path / "one"), timeout_s=2)
    with pytest.raises(FolderBusyError, match=f"another main node is using {url}"):
        lead(open_store(url, tmp_path / "two"))
    first.release(None)


def test_an_outage_holds_nothing_up_and_loses_nothing(url, gateway, tmp_path, caplog):
    with opened(url, tmp_path / "one") as folder:
        gateway.is_down = True
        for text in ("old", "new"):
            write(folder.store, text, "checkpoint.npz")
        wait_until(lambda: "checkpoints are only local" in caplog.text, "the warning")
        gateway.is_down = False
    elsewhere = lead(open_store(url, tmp_path / "two"))
    elsewhere.store.fetch()
    assert (elsewhere.store.path / "checkpoint.npz").read_text() == "new"
    elsewhere.release(None)


def test_a_store_that_stays_down_at_the_end_loses_nothing(url, gateway, tmp_path, monkeypatch):
    for name in ("PATIENCE_S", "_FAREWELL_S"):
        monkeypatch.setattr(f"nestgrad.mainnode.store.bucket.{name}", 0.3)
    with opened(url, tmp_path) as folder:
        gateway.is_down = True
        with pytest.raises(TemporaryError, match=f"is safe in {folder.path}; --resume uploads it"):
            finish(folder, "precious")
    gateway.is_down = False
    monkeypatch.setattr("nestgrad.mainnode.store.bucket.PATIENCE_S", 60)
    again = lead(open_store(url, tmp_path))
    again.store.fetch()
    again.store.publish()
    again.release(None)
    assert published(url)["model.json"] == b"precious"


def test_a_store_without_conditional_writes_is_refused_for_standbys(url, gateway, tmp_path):
    gateway.ignores_conditions = True
    with pytest.raises(InputError, match=r"--standby needs conditional writes.*ignores If-Match"):
        open_store(url, tmp_path).check(for_standby=True)


def test_without_conditional_writes_a_run_is_stored_all_the_same(url, tmp_path, monkeypatch):
    monkeypatch.setattr("nestgrad.mainnode.store.objects._honours_conditions", lambda *probe: False)
    with opened(url, tmp_path) as folder:
        finish(folder, "plain")
    assert published(url) == {"model.json": b"plain", "summary.json": b"plain"}


def test_an_unfinished_run_that_an_earlier_release_kept_locally_is_resumed(url, tmp_path):
    stored = os.path.join(os.path.dirname(__file__), "../run/format-1/run")
    local = shutil.copytree(stored, open_store(url, tmp_path)._stem, ignore=lambda *_: ["summary.json"])
    checkpoint = (local / "checkpoint.npz").read_bytes()
    for work_dir in (tmp_path, tmp_path / "empty"):
        leadership = lead(open_store(url, work_dir))
        leadership.store.fetch()
        assert (leadership.store.path / "checkpoint.npz").read_bytes() == checkpoint
        leadership.release(None)


@pytest.mark.parametrize(
    ("out", "secret", "error"),
    [
        ("s3://missing/run", SECRET_KEY, "no such file or bucket"),
        (f"s3://{BUCKET}/run", "wrong-secret", "cannot write s3://bucket/run: access was denied"),
        (f"s3://key:{SECRET_KEY}@{BUCKET}/run", SECRET_KEY, "holds credentials"),
    ],
)
@pytest.mark.usefixtures("url")
def test_a_place_that_cannot_be_written_is_refused_before_training(tmp_path, monkeypatch, out, secret, error):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", secret)
    with pytest.raises(InputError, match=error) as refusal, opened(out, tmp_path):
        pass
    assert secret not in str(refusal.value)
    assert not list(tmp_path.iterdir())
