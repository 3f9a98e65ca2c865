"""Runs `nestgrad mainnode` or `nestgrad worker` under Compose, and sees to it that `up` ends.

Docker restarts a container after any non-zero exit, and cannot tell a crash from a refusal. So when the main
node ends of its own accord, it leaves its exit code in the shared volume. From then on it is not run again,
and the workers leave, even those that missed its Shutdown or never met it. The service `result` exits
with that code too.
"""

import fcntl
import logging
import os
import signal
import subprocess
import sys
import time
from typing import BinaryIO

from compose_name import container_name
from compose_state import ENDING, LOG, TOKEN, copying_output_to_log, record_ending

from nestgrad.cli.logs import configure_logs

log = logging.getLogger("nestgrad.compose")

_DELIBERATE_EXIT_CODES = (0, 1, 2)
_WATCH_INTERVAL_S = 0.5
_GONE_AFTER_S = 70.0
"""Docker pauses for a minute at most before a restart."""

_DEMO_DATA = "sample:breast-cancer"
_DEMO = {
    # The paper's delays, in seconds, make ten rounds last long enough to watch.
    "NESTGRAD_DELAY_SHIFT": "0.5",
    "NESTGRAD_DELAY_RATE": "0.5",
    "NESTGRAD_CRASH_PROB": "0.03",
}


def start(arguments: list[str]) -> "subprocess.Popen[bytes]":
    if not (os.environ.get("NESTGRAD_TOKEN") or os.environ.get("NESTGRAD_TOKEN_FILE")):
        os.environ["NESTGRAD_TOKEN_FILE"] = str(TOKEN)
    if os.environ.get("NESTGRAD_DATA") == _DEMO_DATA:
        os.environ.update(_DEMO | dict(os.environ))
    os.umask(0o002)  # a run stays resumable when NESTGRAD_UID changes
    service = subprocess.Popen(["nestgrad", *arguments])
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, frame: service.send_signal(number))
    return service


def exit_code(status: int) -> int:
    return status if status >= 0 else 128 - status


def tell_page_address() -> None:
    host, _, port = os.environ["PUBLISHED_HTTP"].rpartition(":")
    if port.isdecimal() and int(port):
        log.info("watch the run at http://%s:%s/", "127.0.0.1" if host in ("", "0.0.0.0") else host, port)
    else:
        log.info("watch the run at the address that `docker compose port mainnode 8080` prints")


def run_main_node(arguments: list[str]) -> int:
    if ENDING.exists():
        code = int(ENDING.read_text())
        log.info("not starting before the next `up`: this run ended with exit code %d, as told above", code)
        return code
    with LOG.open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        with copying_output_to_log():
            tell_page_address()
            code = exit_code(start(arguments).wait())
            if code == 2:
                log.info(
                    "under Compose, --some-option is NESTGRAD_SOME_OPTION, --out is NESTGRAD_RUN, "
                    "and files are read as the user NESTGRAD_UID (%d)",
                    os.getuid(),
                )
        if code in _DELIBERATE_EXIT_CODES:
            record_ending(code)
    return code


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
            has_ended = ENDING.exists()
            if output.tell() > LOG.stat().st_size:  # a second `up` has emptied it
                output.seek(0)
            sys.stdout.buffer.write(output.read())
            sys.stdout.flush()
            if has_ended:
                return int(ENDING.read_text())
            if main_node_runs(output):
                seen_at = time.monotonic()
            elif time.monotonic() - seen_at > _GONE_AFTER_S:
                log.error("the main node is gone: it was stopped, or Docker has used up its restarts")
                return 1
            time.sleep(_WATCH_INTERVAL_S)


def run_worker(arguments: list[str]) -> int:
    if not ENDING.exists():
        os.environ["NESTGRAD_NAME"] = os.environ.get("NESTGRAD_NAME") or container_name() or ""
        service = start(arguments)
        while not ENDING.exists():
            try:
                return exit_code(service.wait(_WATCH_INTERVAL_S))
            except subprocess.TimeoutExpired:
                continue
        service.kill()  # a worker holds nothing worth saving
        service.wait()
    log.info("the run has ended")
    return 0


def main(arguments: list[str]) -> int:
    # The kernel drops signals that process 1 has no handler for, and `stop` would wait ten seconds.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    configure_logs(os.environ.get("NESTGRAD_LOG_FORMAT", "text"))
    if arguments == ["mainnode"]:
        return run_main_node(arguments)
    if arguments == ["worker"]:
        return run_worker(arguments)
    if arguments == ["result"]:
        return await_result()
    return exit_code(start(arguments).wait())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
