"""Two real main nodes, on a shared folder and on a real S3 server."""

import json
import os
import secrets
import signal

import numpy as np
import pytest

from tests.object_store import BUCKET, object_store  # noqa: F401
from tests.support import free_port, wait_until

STEPS = 300
JOB = ["--workers", 2, "--optimizer", "gd", "--learning-rate", 0.01, "--tol", 0, "--max-iter", STEPS]


def says(process, text, times=1):
    wait_until(lambda: process.log().count(text) >= times or process.poll() is not None, repr(text))
    assert process.log().count(text) >= times, process.log()


@pytest.fixture(params=["folder", "bucket"])
def place(request, services):
    """The value of --out, the environment for it, and what reads a file there."""
    if request.param == "folder":
        return services.out, None, lambda name: (services.out / name).read_bytes()
    store, prefix = request.getfixturevalue("object_store"), secrets.token_hex(4)
    return f"s3://{BUCKET}/{prefix}", store.environment(), lambda name: store.get(f"{prefix}/{name}")


def test_a_freeze_and_a_kill_of_the_leader_leave_the_iterates_exact(services, place):
    (out, environment, read), addresses = place, [f"127.0.0.1:{free_port()}" for _ in range(3)]

    def main_node(number):
        own = ["--listen", addresses[number], "--work-dir", services.folder / f"disk-{number}"]
        job = [*JOB, "--standby", "--lease-timeout", 2, "--out", out, "--overwrite", "--read-by", "workers"]
        return services.main_node(*job, *own, env=environment)

    first = main_node(0)
    says(first, "leading the run in epoch 1")
    second = main_node(1)
    says(second, "standing by")
    workers = services.workers(
        2, "--connect", ",".join(addresses), "--delay-shift", 0.02, "--data-root", services.folder
    )
    says(first, ": objective", 2)

    stamp = services.data.stat()  # from here on, whoever reads the rows fails
    services.data.write_bytes(bytes(stamp.st_size))
    os.utime(services.data, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))

    first.send_signal(signal.SIGSTOP)
    says(second, "resuming after round")
    says(second, ": objective")
    first.send_signal(signal.SIGCONT)
    says(first, "has taken over as epoch 2, because the lease had not been renewed for 2 s")
    says(first, "standing by")

    second.kill()
    says(first, "leading the run in epoch 3")
    third = main_node(2)
    assert [process.wait(120) for process in (first, third, *workers)] == [0] * 4
    result = first.log()[first.log().index("NOT converged after") :]
    assert third.log().endswith(result)

    model = json.loads(read("model.json"))
    theta = np.append(model["coef"], model["intercept"])
    np.testing.assert_allclose(theta, services.descent(STEPS, 0.01), rtol=1e-9)
    assert [json.loads(line)["round"] for line in read("rounds.jsonl").splitlines()] == [*range(1, STEPS + 1)]
    assert all(worker.log().count(", 0 downloaded") >= 2 for worker in workers)


def test_a_main_node_that_ends_for_good_takes_its_workers_and_its_standby_along(services):
    addresses = [f"127.0.0.1:{port}" for port in (services.port, free_port())]
    (worker,) = services.workers(1, "--connect", ",".join(addresses))
    says(worker, "waiting for the main node")
    nodes = [services.main_node("--standby", "--label", "lable", "--listen", one) for one in addresses]
    assert [process.wait(60) for process in (*nodes, worker)] == [2, 2, 1]
    assert all("lable" in process.log() for process in (*nodes, worker))
    assert "it has nestgrad 0." in worker.log()
