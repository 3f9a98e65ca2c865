"""`--out` as a URL, against a real S3 server."""

import json
import secrets

import pytest

from nestcore.errors import InputError, RunError, TemporaryError
from nestgrad.mainnode.run.upload import Bucket, open_run_folder, publish
from nestgrad.mainnode.settings import Settings
from tests.object_store import BUCKET, SECRET_KEY, object_store  # noqa: F401
from tests.support import free_port, nestgrad

SETTINGS = Settings(workers=1, tolerance=0)


@pytest.fixture
def url(object_store, monkeypatch):  # noqa: F811
    for name, value in object_store.variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("nestdata.formats.remote.PAUSES_S", ())
    return f"s3://{BUCKET}/{secrets.token_hex(4)}/run"


def finish(folder, text, *further_files):
    for file in (folder.model, folder.summary, *further_files):
        file.write_text(text)


def test_a_run_moves_to_the_bucket_and_is_resumed_from_there(url, tmp_path):
    def train(*options, expect=0):
        job = ["sample:iris", "--workers=1", "--out", url, "--work-dir", tmp_path / "work", *options]
        done = nestgrad("train", *job, expect=expect, cwd=tmp_path)
        assert [path.name for path in tmp_path.rglob("*")] == ["work"]
        return done.stdout + done.stderr

    bucket = Bucket(url)
    assert f"model: {url}/model.json" in train("--max-iter=2")
    assert bucket.names() == {"model.json", "summary.json", "run.json", "rounds.jsonl", "checkpoint.npz"}
    model = bucket.get("model.json")

    assert f"cannot resume the run in {url}: " in train("--resume", "--C=3", expect=2)
    assert bucket.get("model.json") == model

    assert "resuming after round" in train("--resume")
    assert json.loads(bucket.get("summary.json"))["converged"]
    assert bucket.get("model.json") != model


def test_a_finished_run_is_replaced_only_on_request_and_whole(url, tmp_path):
    with open_run_folder(url, SETTINGS, False, False, tmp_path) as folder:
        finish(folder, "first", folder.path / "audit.jsonl")
        publish(folder)
    refusal = pytest.raises(InputError, match=f"{url} holds a finished run")
    with refusal, open_run_folder(url, SETTINGS, False, False, tmp_path):
        pass
    with open_run_folder(url, SETTINGS, False, True, tmp_path) as folder:
        finish(folder, "second")
        publish(folder)
    assert Bucket(url).names() == {"model.json", "summary.json"}
    assert Bucket(url).get("model.json") == b"second"


def test_of_two_runs_at_once_the_later_keeps_its_result_and_spares_the_other(url, tmp_path):
    folders = [open_run_folder(url, SETTINGS, False, False, tmp_path / name) for name in ("one", "two")]
    with folders[0] as earlier, folders[1] as later:
        finish(earlier, "earlier")
        finish(later, "later")
        publish(earlier)
        with pytest.raises(RunError, match=f"another run has been stored .* is safe in {later.path}"):
            publish(later)
    assert (Bucket(url).get("model.json"), later.model.read_text()) == (b"earlier", "later")


def test_a_store_that_is_down_at_the_end_loses_nothing(url, tmp_path, monkeypatch):
    with open_run_folder(url, SETTINGS, False, False, tmp_path) as folder:
        finish(folder, "precious")
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", f"http://127.0.0.1:{free_port()}")
        folder.bucket = Bucket(url)
        with pytest.raises(TemporaryError, match=f"is safe in {folder.path}; --resume uploads it"):
            publish(folder)
    assert folder.model.read_text() == "precious"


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
    with (
        pytest.raises(InputError, match=error) as refusal,
        open_run_folder(out, SETTINGS, False, False, tmp_path),
    ):
        pass
    assert secret not in str(refusal.value)
    assert not list(tmp_path.iterdir())
