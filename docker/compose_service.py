"""Runs `nestgrad mainnode` or `nestgrad worker` under Compose, and sees to it that `up` ends.

Docker cannot tell a crash from a refusal, so the main node is restarted here, and only after a crash. When it
ends of its own accord, it leaves its exit code in the shared volume. The workers then leave, even those that
missed its Shutdown or never met it. The service `result` exits with that code too.
"""

import contextlib
import fcntl
import itertools
import logging
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import BinaryIO

from compose_child import Child, exit_on_sigterm
from compose_name import container_name
from compose_state import ENDING, FROZEN, LOG, STANDBY, TOKEN, Ending

from nestgrad.cli.logs import configure_logs

log = logging.getLogger("nestgrad.compose")

_DELIBERATE_EXIT_CODES = (0, 1, 2)
_WATCH_INTERVAL_S = 0.5
_GONE_AFTER_S = 70.0
"""How long `result` waits for somebody to start a main node again."""
_HEAD_START_S = 30.0
"""So that the service `mainnode` leads first, whose page is the one that users know."""
_FREEZE_S = 12.0

_DEMO_DATA = "sample:breast-cancer"
_DEMO = {
    # The paper's delays, in seconds, make ten rounds last long enough to watch.
    "NESTGRAD_DELAY_SHIFT": "0.5",
    "NESTGRAD_DELAY_RATE": "0.5",
    "NESTGRAD_CRASH_PROB": "0.03",
}


def set_default(name: str, value: str) -> None:
    os.environ[name] = os.environ.get(name) or value


def prepare_environment() -> None:
    if not os.environ.get("NESTGRAD_TOKEN"):
        set_default("NESTGRAD_TOKEN_FILE", str(TOKEN))
    if os.environ.get("NESTGRAD_DATA") == _DEMO_DATA:
        os.environ.update(_DEMO | dict(os.environ))
    if folder := os.environ.get("RUN_FOLDER"):
        set_default("NESTGRAD_OUT", folder)
        set_default("NESTGRAD_WORK_DIR", folder)
    os.umask(0o002)  # a run stays resumable when NESTGRAD_UID changes


def attend(start: Callable[[bool], Child], leaves_at_the_end: bool = False) -> tuple[Child, int]:
    """Until it exits. A profile cannot change other services, so they start anew when a standby turns up."""
    while True:
        child, is_leaving = start(has_standby := STANDBY.exists()), False
        while (code := child.wait(_WATCH_INTERVAL_S)) is None:
            if leaves_at_the_end and ENDING.exists():
                child.process.kill()  # a worker holds nothing worth saving
            elif not has_standby and STANDBY.exists() and not is_leaving:
                child.process.terminate()
                is_leaving = True
        if child.was_stopped or not is_leaving:
            return child, code


def tell_page_address(service: str) -> None:
    host, _, port = os.environ["PUBLISHED_HTTP"].rpartition(":")
    if port.isdecimal() and int(port):
        log.info("watch the run at http://%s:%s/", "127.0.0.1" if host in ("", "0.0.0.0") else host, port)
    else:
        log.info("watch the run at the address that `docker compose port %s 8080` prints", service)


def start_main_node(output: BinaryIO, has_standby: bool) -> Child:
    rounds = itertools.count(1)

    def on_line(line: str) -> None:
        with contextlib.suppress(OSError):  # a full disk must not block the main node's output
            output.write(line.encode())
        if is_demo and ": objective " in line and next(rounds) == 3 and not FROZEN.exists():
            FROZEN.touch()
            log.info("the demo freezes this main node for %g s, so that the other takes over", _FREEZE_S)
            child.process.send_signal(signal.SIGSTOP)
            thaw = threading.Timer(_FREEZE_S, child.process.send_signal, [signal.SIGCONT])
            thaw.daemon = True
            thaw.start()

    is_demo = has_standby and os.environ.get("NESTGRAD_DATA") == _DEMO_DATA
    child = Child(["mainnode", *["--standby"] * has_standby], on_line)
    return child


def run_main_node(service: str) -> int:
    if service == "standby" and not STANDBY.exists():
        STANDBY.touch()
        deadline = time.monotonic() + _HEAD_START_S
        while time.monotonic() < deadline and not (ENDING.exists() or b"leading the run" in LOG.read_bytes()):
            time.sleep(_WATCH_INTERVAL_S)
    if not (ending := Ending.read()):
        with LOG.open("ab", buffering=0) as output:
            fcntl.flock(output, fcntl.LOCK_SH)
            tell_page_address(service)
            ending = keep_running(output)
    elif service == "standby":
        return ending.exit_code
    elif not ending.last_words:
        log.info("not starting before the next `up`: this run ended with exit code %d", ending.exit_code)
    if ending.last_words and ENDING.exists():
        time.sleep(3 * _WATCH_INTERVAL_S)  # the other containers leave first
    print(ending.last_words, end="", file=sys.stderr)
    return ending.exit_code


def keep_running(output: BinaryIO) -> Ending:
    """The restarts are bounded, so that a main node that always runs out of memory does not loop for ever."""
    for restarts in itertools.count():
        child, code = attend(lambda has_standby: start_main_node(output, has_standby))
        ending = Ending(code, child.error)
        if child.was_stopped:
            return ending
        if code in _DELIBERATE_EXIT_CODES or restarts >= int(os.environ["MOST_RESTARTS"]):
            break
        print(child.error, end="", file=sys.stderr)
        log.warning("the main node has ended with exit code %d; starting it again", code)
        time.sleep(min(2**restarts, 30))
    if code == 2:
        log.info(
            "under Compose, --some-option is NESTGRAD_SOME_OPTION, --out is NESTGRAD_RUN, "
            "and files are read as the user NESTGRAD_UID (%d)",
            os.getuid(),
        )
    if code in _DELIBERATE_EXIT_CODES or not STANDBY.exists():
        ending.record()
    return ending


def main_node_runs(lock: BinaryIO) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(lock, fcntl.LOCK_UN)
    return False


def await_result() -> int:
    """Repeats the main node's output, and outlasts its restarts."""
    seen_at = time.monotonic()
    with LOG.open("rb") as output:
        while True:
            ending = Ending.read()
            if output.tell() > LOG.stat().st_size:  # a second `up` has emptied it
                output.seek(0)
            sys.stdout.buffer.write(output.read())
            sys.stdout.flush()
            if ending:
                print(ending.last_words, end="")
                return ending.exit_code
            if main_node_runs(output):
                seen_at = time.monotonic()
            elif time.monotonic() - seen_at > _GONE_AFTER_S:
                log.error("the main node is gone: it was stopped or killed")
                return 1
            time.sleep(_WATCH_INTERVAL_S)


def start_worker(has_standby: bool) -> Child:
    if os.environ.get("NESTGRAD_CONNECT") or not has_standby:
        return Child(["worker", "--connect", os.environ.get("NESTGRAD_CONNECT") or "mainnode:50051"])
    if os.environ.get("NESTGRAD_TLS_CA"):
        set_default("NESTGRAD_TLS_SERVER_NAME", "mainnode")  # both have the same certificate
    return Child(["worker", "--connect=mainnode:50051,standby:50051"])


def run_worker() -> int:
    if ENDING.exists():
        return 0
    set_default("NESTGRAD_NAME", container_name() or "")
    if "NESTGRAD_DATA_ROOT" not in os.environ:
        os.environ["NESTGRAD_DATA_ROOT"] = " ".join(["/data", *bucket_roots()])
    child, code = attend(start_worker, leaves_at_the_end=True)
    if ENDING.exists() or "training failed on the main node" in child.error:  # which that says itself
        return 0
    print(child.error, end="", file=sys.stderr)
    return code


def bucket_roots() -> list[str]:
    """The variable cannot hold a space, so a root ends before a folder with one, as before a pattern."""
    names = ("DATA", "LABELS_FILE", "VALIDATION", "VALIDATION_LABELS_FILE")
    places = (os.environ.get(f"NESTGRAD_{name}", "") for name in names)
    return [re.sub(r"/[^/]*[*?\[\s].*", "", place) for place in places if "://" in place]


def main(arguments: list[str]) -> int:
    exit_on_sigterm()
    configure_logs(os.environ.get("NESTGRAD_LOG_FORMAT", "text"))
    prepare_environment()
    if arguments in (["mainnode"], ["standby"]):
        return run_main_node(arguments[0])
    if arguments == ["worker"]:
        return run_worker()
    if arguments == ["result"]:
        return await_result()
    os.execvp("nestgrad", ["nestgrad", *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
