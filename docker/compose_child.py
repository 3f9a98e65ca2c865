"""One run of `nestgrad` in a Compose container, and what becomes of its output."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import IO, TextIO

_ERROR = re.compile(r'[Ee]rror: |\{"time": "[^"]*", "level": "error"')


class Child:
    """Its error is held back, so that the caller can make it the last line."""

    def __init__(self, arguments: list[str], on_line: Callable[[str], None] = lambda line: None) -> None:
        self.error, self.was_stopped, self._on_line = "", False, on_line
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(
            ["nestgrad", *arguments], stdout=pipe, stderr=pipe, text=True, errors="backslashreplace"
        )
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._pass_on)
        streams = (self.process.stdout, sys.stdout), (self.process.stderr, sys.stderr)
        self._pumps = [threading.Thread(target=self._pump, args=pair, daemon=True) for pair in streams]
        for pump in self._pumps:
            pump.start()

    def _pass_on(self, number: int, frame: object) -> None:
        self.was_stopped = True
        self.process.send_signal(number)
        self.process.send_signal(signal.SIGCONT)

    def _pump(self, source: IO[str], target: TextIO) -> None:
        for line in map(_with_host_paths, source):
            if _ERROR.match(line):
                self.error += line
            else:
                print(line, end="", file=target, flush=True)
                self._on_line(line)

    def wait(self, timeout_s: float) -> int | None:
        """The exit code, as a shell gives it."""
        try:
            status = self.process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            return None
        for pump in self._pumps:
            pump.join(1.0)
        exit_on_sigterm()
        return status if status >= 0 else 128 - status


def exit_on_sigterm() -> None:
    """The kernel drops signals that process 1 has no handler for, and `stop` would wait ten seconds."""
    signal.signal(signal.SIGTERM, lambda number, frame: os._exit(128 + number))


def _with_host_paths(line: str) -> str:
    if not (inside := os.environ.get("RUN_FOLDER")):
        return line
    outside = os.environ["RUN_FOLDER_ON_HOST"].removeprefix("./")
    shown = json.dumps(outside)[1:-1] if line.startswith("{") else outside
    return line.replace(f" {inside}", f" {shown}")
