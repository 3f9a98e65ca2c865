"""The process that forks local workers, and forks a new one for each that dies.

It imports everything once and never starts gRPC itself, which makes forking safe. So 256 workers start
about as fast as one, share their libraries' memory, and are back within milliseconds of a crash.
"""

import contextlib
import ctypes
import gc
import json
import logging
import os
import select
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import NoReturn

from nestcore.delays import Faults
from nestcore.errors import NestgradError
from nestcore.limits import Strikes
from nestcore.wire.access import Access, Address
from nestgrad.local.permits import Permits
from nestgrad.worker.service import WorkerSettings, run_worker

_POLL_S = 0.25
_MOST_FAILURES_PER_WORKER = 5
_FAILED = 1
_PR_SET_PDEATHSIG = 1


def main() -> None:
    owner = os.getppid()
    if not (line := sys.stdin.readline()):
        return
    orders = json.loads(line)
    address = Address.parse(orders["address"], "the address")
    access, faults = Access(orders["token"]), Faults(**orders["faults"])
    permits = Permits(Path(orders["folder"]))
    logging.disable(logging.CRITICAL)  # the main node tells what happens to workers
    gc.freeze()  # or the collector's marks would give each child its own copy of every page

    signals, wake_up = os.pipe()
    os.set_blocking(wake_up, False)
    signal.set_wakeup_fd(wake_up)
    for number in (signal.SIGCHLD, signal.SIGTERM):
        signal.signal(number, lambda *arguments: None)
    lifeline = os.pipe()
    children: dict[int, int] = {}

    def start(index: int) -> None:
        if pid := os.fork():
            children[pid] = index
        else:
            name = f"worker {index} (pid {os.getpid()})"
            settings = WorkerSettings(address, access, faults, name=name, data_roots=permits, allow=permits)
            _work(settings, lifeline)

    strikes, gave_up = Strikes(_MOST_FAILURES_PER_WORKER * orders["workers"]), False
    try:
        for index in range(orders["workers"]):
            start(index)
        while os.getppid() == owner and not gave_up:
            readable = select.select([sys.stdin, signals], [], [], _POLL_S)[0]
            if sys.stdin in readable or (readable and signal.SIGTERM in os.read(signals, 4096)):
                break
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                index, code = children.pop(ended[0]), os.waitstatus_to_exitcode(ended[1])
                if code == _FAILED:  # unlike a crash or a kill, this is likely to happen again
                    gave_up = strikes.out(time.monotonic()) or gave_up
                    time.sleep(_POLL_S / orders["workers"])
                if code:
                    start(index)
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)  # they hold nothing worth saving, and a stopped one heeds no other
        for pid in children:
            os.waitpid(pid, 0)
        if not gave_up:  # otherwise the owner lives, and is about to learn why nothing happens
            shutil.rmtree(permits.folder, ignore_errors=True)
    os._exit(_FAILED if gave_up else 0)


def _work(settings: WorkerSettings, lifeline: tuple[int, int]) -> NoReturn:
    code = _FAILED
    try:
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGCHLD, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        _die_with_supervisor(*lifeline)
        run_worker(settings)
        code = 0
    except NestgradError as error:
        print(f"error: {settings.name}: {error}", file=sys.stderr)
    except Exception:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(code)


def _die_with_supervisor(read_end: int, write_end: int) -> None:
    def watch() -> None:
        os.read(read_end, 1)  # returns once the supervisor, the only writer left, is gone
        os._exit(_FAILED)

    os.close(write_end)
    threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(AttributeError):  # Linux can also do this for a worker that is stopped
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
