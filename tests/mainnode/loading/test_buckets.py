"""Workers that read from a real S3 server. Each case ends in the right rows or in one clear error."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from nestcore.errors import InputError, RunError, TemporaryError
from nestdata.formats import remote
from nestgrad.worker.store import ChunkStore
from tests.mainnode.loading.rig import numbers_csv
from tests.object_store import ACCESS_KEY, SECRET_KEY, FaultyRelay
from tests.support import nestgrad, read_json

ROOT = "s3://bucket/data"


@pytest.fixture(autouse=True)
def use(object_store, monkeypatch):
    def use(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    use(object_store.variables)
    monkeypatch.setattr(remote, "PAUSES_S", (0, 0, 0))
    return use


def test_a_listing_of_more_parts_than_one_answer_holds(rig, object_store):
    def put(part):  # most are empty, since reading a thousand would only make the test slow
        object_store.put(f"data/many/part-{part:04}.csv", "" if part % 20 else numbers_csv(20, part))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(put, range(1050)))
    helper = rig.helper(ROOT)
    with rig.loaded(f"{ROOT}/many", "workers", workers=1) as data:
        assert rig.rows(helper, data.dataset)[:, 0].tolist() == list(range(1060))


@pytest.mark.parametrize("fault", ["drop", "stall"])
def test_a_store_that_fails_now_and_then(rig, object_store, use, monkeypatch, fault):
    monkeypatch.setattr(remote, "STALL_TIMEOUT_S", 1.0)
    for part in range(3):
        object_store.put(f"data/flaky/{part}.csv", numbers_csv(2000, 2000 * part))
    failing = (0, 3, 4, 6) if fault == "drop" else (3,)
    with contextlib.closing(FaultyRelay(object_store, lambda n: n in failing and fault)) as relay:
        use(relay.variables)
        helper = rig.helper(ROOT)
        with rig.loaded(f"{ROOT}/flaky", "workers") as data:
            assert rig.rows(helper, data.dataset)[:, 0].tolist() == list(range(6000))
        assert relay.faults == len(failing)


def test_a_store_that_stops_answering_the_workers(rig, object_store, use):
    object_store.put("data/failing/1.csv", numbers_csv(10))
    object_store.put("data/failing/2.csv", numbers_csv(2000))
    with contextlib.closing(FaultyRelay(object_store, lambda n: "drop")) as relay:
        use(relay.variables)
        rig.helper(ROOT)
        with (
            pytest.raises(TemporaryError, match=r"no worker can read .*2\.csv: the store failed"),
            rig.loaded(f"{ROOT}/failing", "workers", workers=1),
        ):
            pass


def test_an_object_that_is_replaced_during_the_run(rig, object_store):
    url = object_store.put("data/changing.csv", numbers_csv(500))
    rig.helper(ROOT)
    with rig.loaded(url, "workers") as data:
        object_store.put("data/changing.csv", numbers_csv(500).replace("\n123,", "\n321,"))
        with pytest.raises((InputError, RunError), match=r"changing\.csv changed"):
            rig.rows(ChunkStore([ROOT]), data.dataset)


def test_a_root_does_not_cover_a_key_that_only_begins_like_it(rig, object_store):
    url = object_store.put("data-private/a.csv", numbers_csv(50))
    rig.helper(ROOT)
    with pytest.raises(RunError, match="outside its --data-root"), rig.loaded(url, "workers", workers=1):
        pass


def test_real_workers_with_wrong_and_then_right_credentials(services, object_store, tmp_path):
    local, services.data = services.data, object_store.put("data/table.csv", services.data.read_bytes())
    job = "--workers", 1, "--read-by", "workers", "--validation-fraction", 0.2, "--linger", 0
    wrong = object_store.environment(AWS_SECRET_ACCESS_KEY="the-wrong-secret")
    (refused,) = services.workers(1, "--data-root", ROOT, env=wrong)
    failed = services.main_node(*job, env=object_store.environment())
    assert failed.wait(60) == 1
    assert "access was denied; check the credentials" in failed.log().splitlines()[-1]
    refused.kill()

    services.workers(1, "--data-root", ROOT, env=object_store.environment())
    assert services.main_node(*job, env=object_store.environment()).wait(60) == 0
    nestgrad("train", local, "--validation-fraction", 0.2, "--out", tmp_path / "local")
    summary, expected = (read_json(folder / "summary.json") for folder in (services.out, tmp_path / "local"))
    assert summary["objective"] == pytest.approx(expected["objective"], abs=1e-9)
    assert summary["validation"] == pytest.approx(expected["validation"])
    assert summary["bytes_served"] == expected["bytes_served"] == 0
    written = [process.log().encode() for process in services.processes]
    written += [file.read_bytes() for file in services.out.iterdir()]
    for secret in (ACCESS_KEY, SECRET_KEY, "the-wrong-secret"):
        assert secret.encode() not in b"".join(written)
