"""Gives orders to a running relay."""

import json
import os
import select
import subprocess
from pathlib import Path
from typing import Any

from nestcore.errors import RunError

RELAY_MODULE = "nestgrad.chaos.relay"
_ANSWER_TIMEOUT_S = 60.0


class Links:
    """Each method returns once the relay has done it."""

    def __init__(self, relay: subprocess.Popen[bytes], log: Path, mains: int = 1) -> None:
        assert relay.stdin
        assert relay.stdout
        self._commands, self._answers, self._log = relay.stdin.fileno(), relay.stdout.fileno(), log
        self.ports: list[int] = json.loads(self._answer())
        self._mains = mains

    def connect(self, worker: int, host: str) -> str:
        """The value of this worker's --connect."""
        return ",".join(f"{host}:{self.ports[link]}" for link in self._of_worker(worker))

    def _of_worker(self, worker: int) -> range:
        return range(worker * self._mains, (worker + 1) * self._mains)

    def _of_main(self, main: int) -> range:
        return range(main, len(self.ports), self._mains)

    def lead_to(self, upstream: tuple[str, int] | None, main: int = 0) -> None:
        """With None, new connections are refused: a dead main node's port may be anybody's by now."""
        self._order(self._of_main(main), upstream=upstream)

    def cut_main(self, main: int, is_cut: bool) -> None:
        self._order(self._of_main(main), main_cut=is_cut)

    def cut(self, worker: int) -> None:
        self._order(self._of_worker(worker), cut=True)

    def slow(self, worker: int, latency_s: float, bandwidth: float) -> None:
        self._order(self._of_worker(worker), slowness=(latency_s, bandwidth))

    def heal(self, worker: int) -> None:
        self._order(self._of_worker(worker))

    def reset(self, worker: int) -> None:
        self._order(self._of_worker(worker), reset=True)

    def _order(self, links: range, **command: Any) -> None:
        command["links"] = list(links)
        try:
            os.write(self._commands, json.dumps(command).encode() + b"\n")
        except BrokenPipeError:
            raise self._lost() from None
        self._answer()

    def _answer(self) -> bytes:
        line = b""
        while not line.endswith(b"\n"):
            is_ready = select.select([self._answers], [], [], _ANSWER_TIMEOUT_S)[0]
            if not (is_ready and (part := os.read(self._answers, 65536))):
                raise self._lost()
            line += part
        return line

    def _lost(self) -> RunError:
        return RunError(f"the relay between the workers and the main node does not answer; see {self._log}")
