"""The exit codes by which a supervisor decides whether to start a service again."""

import errno
import fcntl
import os
import signal
import ssl

import pytest

from nestcore.errors import InputError, RunError, TemporaryError
from nestgrad.cli import mainnode
from nestgrad.cli.main import run
from tests.support import wait_until


def reworded(error, kind):
    """As the code that meets an OSError does."""
    try:
        try:
            raise error
        except OSError:
            raise kind("cannot use the file") from None
    except kind as outer:
        return outer


@pytest.fixture
def exit_code_after(monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *arguments: None)
    monkeypatch.setattr("os.environ", {})
    for module in ("service_options", "logs"):
        monkeypatch.setattr(f"nestgrad.cli.{module}.configure_logs", lambda *arguments: None)

    def exit_code_after(error, *command):
        def fail(*arguments):
            raise error

        monkeypatch.setattr(mainnode, "open_store", fail)
        monkeypatch.setattr("nestgrad.worker.service.run_worker", fail)
        return run(list(command)).exit_code

    return exit_code_after


@pytest.mark.parametrize(
    ("error", "released", "may_pass"),
    [
        (reworded(OSError(errno.ENOSPC, "full"), RunError), 1, True),
        (reworded(OSError(errno.EIO, "broken"), InputError), 2, True),
        (OSError(errno.ESTALE, "stale"), 1, True),
        (MemoryError(), 1, True),
        (TemporaryError("the store is down"), 1, True),
        (reworded(OSError(errno.ENOENT, "missing"), InputError), 2, False),
        (reworded(OSError(errno.EACCES, "denied"), InputError), 2, False),
        (reworded(ssl.SSLError(errno.EIO, "not PEM"), InputError), 2, False),
        (RunError("diverged"), 1, False),
    ],
)
def test_only_a_service_that_can_go_on_exits_75(exit_code_after, error, released, may_pass):
    main = ["mainnode", "sample:iris", "--out=unused"]
    assert exit_code_after(error, *main) == released
    assert exit_code_after(error, *main, "--resume") == (75 if may_pass else released)
    assert exit_code_after(error, "worker") == (75 if may_pass else released)


SWALLOWING_IMPORT = """
import os, signal, sys
def hook(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        try:
            signal.raise_signal(signal.SIGTERM)
        except BaseException:
            pass
sys.addaudithook(hook)
"""


@pytest.mark.parametrize("service", ["worker", "main node"])
def test_sigterm_is_obeyed_in_the_middle_of_an_import(services, service):
    (services.folder / "sitecustomize.py").write_text(SWALLOWING_IMPORT)
    environment = os.environ | {"PYTHONPATH": str(services.folder)}
    started = (
        services.workers(1, env=environment)[0]
        if service == "worker"
        else services.main_node(env=environment)
    )
    assert started.wait(60) == 143


def test_a_replacement_waits_for_the_lock_of_the_old_main_node(services):
    services.out.mkdir()
    with (services.out / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        main = services.main_node("--resume", "--lock-timeout", 100)
        wait_until(lambda: "waiting up to 100 s for another main node" in main.log(), "the wait")
        assert "listening" not in main.log()
    wait_until(lambda: "listening" in main.log(), "the start")
