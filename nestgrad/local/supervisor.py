"""The process that forks a fleet's workers, and forks a new one for each that dies."""

import contextlib
import json
import logging
import os
import shutil
import signal
import sys
import time
from pathlib import Path

from nestcore.delays import Faults
from nestcore.errors import NestgradError
from nestcore.limits import Strikes
from nestcore.wire.access import Access, Address
from nestgrad.local.forks import FAILED, Forks
from nestgrad.local.permits import Permits
from nestgrad.worker.service import WorkerSettings, run_worker

_MOST_FAILURES_PER_WORKER = 5
_REST_AFTER_FAILURE_S = 0.25


def main() -> None:
    owner = os.getppid()
    if not (line := sys.stdin.readline()):
        return
    orders = json.loads(line)
    address, zone = Address.parse(orders["address"], "the address"), orders["zone"]
    access, faults = Access(orders["token"]), Faults(**orders["faults"])
    permits = Permits(Path(orders["folder"]))
    logging.disable(logging.CRITICAL)  # the main node tells what happens to workers

    def work(index: int) -> int:
        name = f"{zone}/{os.getpid()}" if zone else f"worker {index} (pid {os.getpid()})"
        try:
            run_worker(
                WorkerSettings(
                    address, access, faults, name=name, zone=zone, data_roots=permits, allow=permits
                )
            )
        except NestgradError as error:
            print(f"error: {name}: {error}", file=sys.stderr)
            return FAILED
        return 0

    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, frame: signals.append(number))
    strikes, gave_up = Strikes(_MOST_FAILURES_PER_WORKER * orders["workers"]), False
    try:
        with contextlib.closing(Forks(work)) as forks:
            for index in range(orders["workers"]):
                forks.start(index)
            while not (gave_up or forks.wait([sys.stdin.fileno()]) or signals or os.getppid() != owner):
                for index, code in forks.ended():
                    if code == FAILED:  # unlike a crash or a kill, this is likely to happen again
                        gave_up = strikes.out(time.monotonic()) or gave_up
                        time.sleep(_REST_AFTER_FAILURE_S / orders["workers"])
                    if code and not gave_up:
                        forks.start(index)
    finally:
        if not gave_up:  # otherwise the owner lives, and is about to learn why nothing happens
            shutil.rmtree(permits.folder, ignore_errors=True)
    os._exit(FAILED if gave_up else 0)
