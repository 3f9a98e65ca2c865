"""Real faults against real services. Timing is the business of the simulator and the benchmarks."""

import resource
import signal

import numpy as np
import psutil
import pytest

from tests.support import nestgrad, read_json, read_rounds, wait_until

DESCENT = ["--optimizer", "gd", "--learning-rate", 0.01, "--tol", 0]
ENDLESS = [*DESCENT, "--max-iter", 10**9]


def says(process, text):
    wait_until(lambda: text in process.log(), repr(text))


def finish(services, *arguments):
    """Resume for a few more rounds, and check the model against descent in this process."""
    steps = len(read_rounds(services.out)) + 5
    main = services.main_node(*arguments, *DESCENT, "--max-iter", steps, "--resume", "--linger", 0)
    assert main.wait(60) == 0, main.log()
    model = read_json(services.out / "model.json")
    np.testing.assert_allclose(
        np.append(model["coef"], model["intercept"]), services.descent(steps, 0.01), rtol=1e-9
    )
    assert [line["round"] for line in read_rounds(services.out)] == list(range(1, steps + 1))


@pytest.mark.parametrize("scheme", ["nested", "cover", "pool"])
def test_a_kill_a_freeze_and_a_dead_main_node_leave_the_iterates_exact(services, scheme):
    job = ["--workers", 4, "--tolerance", 2, "--scheme", scheme]
    workers = services.workers(4, "--delay-shift", 0.005)
    main = services.main_node(*job, *ENDLESS)
    for worker in workers:
        says(worker, "ready in slot")
    services.more_rounds(5)
    workers[0].kill()
    workers[1].send_signal(signal.SIGSTOP)
    services.more_rounds(3)
    assert all(len(line["responders"]) == 2 for line in services.more_rounds(60))
    main.kill()
    main.wait()
    workers[1].send_signal(signal.SIGCONT)
    finish(services, *job)
    assert [worker.wait(30) for worker in workers[1:]] == [0, 0, 0]
    if scheme != "pool":  # which has made new copies meanwhile
        assert all(worker.log().count("3 shards, 0 downloaded") == 1 for worker in workers[1:])


def test_a_hung_worker_gives_way_to_a_spare_and_becomes_one(services):
    main = services.main_node("--workers", 2, "--scheme", "uncoded", *ENDLESS)
    (hung,) = services.workers(1, "--delay-shift", 1e6, "--name", "hung")
    says(hung, "ready in slot 0")
    services.workers(2)
    services.more_rounds(3)
    assert "slot 0 holds round 1 up: nothing from hung" in main.log()
    says(hung, "waiting as a spare")
    main.terminate()
    assert main.wait(30) == 143
    finish(services, "--workers", 2, "--scheme", "uncoded")


def test_workers_that_crash_for_ever_end_the_run_with_a_checkpoint(services):
    job = ["--workers", 2, "--crash-prob", 0.99999, "--wait-timeout", 2, "--out", services.out]
    failed = nestgrad("train", services.data, "--label", "label", *job, expect=1)
    assert "gave up after 2 s of workers coming and going" in failed.stderr
    assert (services.out / "checkpoint.npz").exists()


def test_too_few_workers_end_in_a_checkpoint_that_can_be_resumed(services):
    job = ["--workers", 2, "--tolerance", 0]
    workers = services.workers(2, "--delay-shift", 0.002)
    for worker in workers:
        says(worker, "waiting for the main node")
    main = services.main_node(*job, *ENDLESS, "--wait-timeout", 3)
    services.more_rounds(5)
    workers[0].kill()
    assert main.wait(30) == 1
    assert "gave up after 3 s of waiting for 1 more worker: vacant slot" in main.log()
    assert "--resume" in main.log()
    assert workers[1].poll() is None
    services.workers(1)
    finish(services, *job)


def test_a_second_main_node_cannot_share_the_folder(services):
    says(services.main_node(), "listening on")
    second = services.main_node("--resume", "--overwrite", "--listen", "127.0.0.1:0")
    assert second.wait(30) == 2
    assert "another main node is using" in second.log()


def test_a_disk_that_fills_up_loses_nothing(services):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    services.workers(1)
    main = services.main_node("--workers", 1, *ENDLESS, preexec_fn=limit_file_size)
    assert main.wait(60) == 1
    assert f"cannot write {services.out / 'rounds.jsonl'}" in main.log()
    assert len(read_rounds(services.out)) > 50
    finish(services, "--workers", 1)


def test_a_working_worker_has_loaded_no_heavy_library(services):
    services.main_node("--workers", 1, *ENDLESS)
    (worker,) = services.workers(1)
    services.more_rounds(1)
    loaded = " ".join(region.path for region in psutil.Process(worker.pid).memory_maps())
    assert "numpy" in loaded
    assert not [name for name in ("/sklearn/", "/pyarrow/", "/matplotlib/", "/scipy/") if name in loaded]
