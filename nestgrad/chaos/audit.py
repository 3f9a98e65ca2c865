"""Checks every line of a main node's audit.jsonl against the reference."""

import math
import sys
import threading
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_RESULT_VALUE
from nestcore.records.audit import Answer, read_answer
from nestgrad.chaos.follow import Follower
from nestgrad.chaos.reference import Reference, ScaledSums, norm
from nestgrad.mainnode.settings import Settings

_POLL_S = 0.25
_OVERFLOW = MAX_RESULT_VALUE / 1e10
"""From here one worker's coded combination may be too large to send, although the total is not."""


def promised_error(settings: Settings) -> float:
    if settings.scheme in ("cover", "pool"):  # plain sums, with no decoding to magnify their rounding
        return 1e-13
    return 1e-9 if settings.workers <= 32 else 1e-7


def relative_error(decoded: Floats, expected: list[ScaledSums]) -> float:
    """That of the worst part, so that a large Hessian cannot hide a wrong gradient."""
    *starts, size = np.cumsum([len(part.values) for part in expected])
    if len(decoded) != size:
        return math.inf
    if np.isposinf(decoded).all():  # how a round says that the loss overflowed
        return math.inf if all(norm(part.values) < _OVERFLOW for part in expected) else 0.0
    with np.errstate(all="ignore"):
        errors = [
            norm(piece - part.values) / max(part.scale, sys.float_info.min)
            for piece, part in zip(np.split(decoded, starts), expected, strict=True)
        ]
    return math.inf if np.isnan(errors).any() else max(errors)


@dataclass
class AuditFindings:
    limit: float
    checked: int = 0
    by_query: Counter[str] = field(default_factory=Counter)
    repeated: int = 0
    """Rounds that a resumed main node ran again."""
    unmoved: int = 0
    """Rounds in which the answer of the round before would have passed too."""
    wrong: int = 0
    worst_error: float = 0.0
    worst_round: int | None = None
    failure: str | None = None


class Audit:
    """Works on a thread, so that large data does not hold up the faults."""

    def __init__(self, path: Path, reference: Reference, limit: float) -> None:
        self.findings = AuditFindings(limit)
        self._path, self._log, self._reference = path, Follower(path), reference
        self._last_round = self._highest_round = 0
        self._last_decoded = self._last_theta = np.empty(0)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="nestgrad-audit", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()

    def finish(self) -> AuditFindings:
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
            place = f"the line after round {self._last_round} in {self._path}"
            try:
                self._check(read_answer(line, place))
            except InputError as error:
                self._fail(str(error))
            except (ValueError, KeyError, IndexError, TypeError) as error:
                self._fail(f"{place} cannot be checked against the data: {error!r}")
        return bool(lines)

    def _check(self, answer: Answer) -> None:
        findings, number, kind = self.findings, answer.round, answer.query.kind
        if number > self._last_round + 1:
            self._fail(f"round {self._last_round + 1} is missing from {self._path}")
        findings.repeated += number <= self._highest_round
        previous = self._last_decoded if number == self._last_round + 1 else np.empty(0)
        self._last_round, self._highest_round = number, max(number, self._highest_round)
        self._last_decoded = answer.decoded

        expected = self._reference.answer(answer.theta, answer.query)
        error = relative_error(answer.decoded, expected)
        # A verdict is verified at the very point of the round before.
        is_check = answer.query.verified and np.array_equal(answer.theta, self._last_theta)
        findings.unmoved += not is_check and relative_error(previous, expected) <= findings.limit
        self._last_theta = answer.theta
        if findings.worst_round is None or error > findings.worst_error:
            findings.worst_error, findings.worst_round = error, number
        if error > findings.limit:
            findings.wrong += 1
            self._fail(f"wrong {kind} in round {number}: off by {error:.2g}, above {findings.limit:g}")
        findings.checked += 1
        findings.by_query[kind] += 1

    def _fail(self, reason: str) -> None:
        self.findings.failure = self.findings.failure or reason
