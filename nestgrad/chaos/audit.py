"""Checks every line of a main node's audit.jsonl against the reference."""

import base64
import json
import math
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nestcore.batch import Floats
from nestgrad.chaos.follow import Follower
from nestgrad.chaos.reference import Reference, norm
from nestgrad.mainnode.settings import Settings

FORMAT = 1
_POLL_S = 0.1


def promised_error(settings: Settings) -> float:
    if settings.scheme == "cover":
        return 1e-13
    return 1e-9 if settings.workers <= 32 else 1e-7


@dataclass
class Findings:
    limit: float
    checked: int = 0
    repeated: int = 0
    """Rounds that a resumed main node ran again."""
    unmoved: int = 0
    """Rounds in which the gradient of the round before would have passed too."""
    wrong: int = 0
    worst_error: float = 0.0
    worst_round: int | None = None
    failure: str | None = None


class Audit:
    """Works on a thread, so that large data does not hold up the faults."""

    def __init__(self, path: Path, reference: Reference, limit: float) -> None:
        self.findings = Findings(limit)
        self._path, self._log, self._reference = path, Follower(path), reference
        self._last_round = self._highest_round = 0
        self._last_expected: Floats | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="nestgrad-audit", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()

    def finish(self) -> Findings:
        """Check what is left. The main node must have stopped."""
        self.stop()
        if self._thread.is_alive():
            self._thread.join()
        while self._check_some():
            pass
        return self.findings

    def _follow(self) -> None:
        while not self._stopping.is_set():
            if not self._check_some():
                self._stopping.wait(_POLL_S)

    def _check_some(self) -> bool:
        lines = self._log.new_lines()
        for line in lines:
            try:
                entry = json.loads(line)
                if entry["format"] != FORMAT:
                    raise ValueError(f"format {entry['format']!r} is not {FORMAT}")
                theta, decoded = (
                    np.frombuffer(base64.b64decode(entry[key], validate=True), "<f8")
                    for key in ("theta", "decoded")
                )
                if (len(theta), len(decoded) - 1) != (self._reference.parameters,) * 2:
                    raise ValueError(f"it does not have the data's {self._reference.parameters} coefficients")
                number = int(entry["round"])
            except (ValueError, KeyError, TypeError) as error:
                self._fail(f"the line after round {self._last_round} in {self._path} is unusable: {error}")
            else:
                self._check(number, theta, decoded)
        return bool(lines)

    def _check(self, number: int, theta: Floats, decoded: Floats) -> None:
        findings = self.findings
        if number > self._last_round + 1:
            self._fail(f"round {self._last_round + 1} is missing from {self._path}")
        findings.repeated += number <= self._highest_round
        previous = self._last_expected if number == self._last_round + 1 else None
        self._last_round, self._highest_round = number, max(number, self._highest_round)

        with np.errstate(all="ignore"):
            expected, scale = self._reference.evaluate(theta)
            scale = max(scale, sys.float_info.min)
            error = norm(decoded - expected) / scale
            if previous is not None:
                findings.unmoved += norm(previous - expected) / scale <= findings.limit
        self._last_expected = expected
        error = math.inf if math.isnan(error) else error
        if findings.worst_round is None or error > findings.worst_error:
            findings.worst_error, findings.worst_round = error, number
        if error > findings.limit:
            findings.wrong += 1
            self._fail(f"wrong gradient in round {number}: off by {error:.2g}, above {findings.limit:g}")
        findings.checked += 1

    def _fail(self, reason: str) -> None:
        self.findings.failure = self.findings.failure or reason
