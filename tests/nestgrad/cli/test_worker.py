import psutil

from tests.support import wait_until


def test_several_processes_are_restarted_and_end_with_the_run(services):
    slow = "--optimizer", "gd", "--tol", 0, "--max-iter", 40
    main = services.main_node("--workers", 3, "--tolerance", 0, *slow)
    (workers,) = services.workers(1, "--processes", 3, "--delay-shift", 0.03)
    services.more_rounds(2)
    psutil.Process(workers.pid).children()[0].kill()
    assert (main.wait(120), workers.wait(120)) == (0, 0)
    assert "has crashed; starting it again" in workers.log()
    assert "zone" not in main.log()  # all are on one machine


def test_several_processes_end_together_when_one_gives_up(services):
    (workers,) = services.workers(1, "--processes", 2, "--connect-timeout", 1)
    forks = wait_until(psutil.Process(workers.pid).children, "the forks")
    assert workers.wait(120) == 1
    assert "no main node at" in workers.log()
    assert not any(fork.is_running() for fork in forks)
