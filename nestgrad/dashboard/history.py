"""The rounds of a run, in memory and bytes that do not grow with their number."""

import math
from collections import Counter, deque
from dataclasses import dataclass
from typing import Any

from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.settings import Settings
from nestgrad.report.activity import fewest_flags
from nestgrad.report.text import query_name

_MOST_POINTS = 240
_RECENT_ROUNDS = 50
_TIMELINE_ROUNDS = 10
_TIMELINE_FLAGS = 3000
"""In a large cluster the timeline has fewer rounds, or sending it would hold the main node up."""


@dataclass(slots=True)
class _Span:
    """Consecutive rounds that share a point of the plots. NaN stands for no value."""

    last_round: int
    rounds: int
    objective: float
    gradient: float
    total_s: float
    slowest_s: float

    def absorb(self, later: "_Span") -> "_Span":
        self.last_round, self.rounds = later.last_round, self.rounds + later.rounds
        if later.objective <= self.objective or math.isnan(self.objective):
            self.objective, self.gradient = later.objective, later.gradient
        self.total_s, self.slowest_s = self.total_s + later.total_s, max(self.slowest_s, later.slowest_s)
        return self


class History:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._spans: list[_Span] = []
        self._rounds_per_span = 1
        self._timeline: deque[dict[str, Any]] = deque(maxlen=_TIMELINE_ROUNDS)
        self._behind: deque[list[int]] = deque(maxlen=_RECENT_ROUNDS)

    def add(self, outcome: DecodedRound, objective: float, gradient: float) -> None:
        span = _Span(outcome.round, 1, objective, gradient, outcome.latency_s, outcome.latency_s)
        spans = self._spans
        if spans and spans[-1].rounds < self._rounds_per_span:
            spans[-1].absorb(span)
        else:
            if len(spans) == _MOST_POINTS:
                spans[:] = map(_Span.absorb, spans[::2], spans[1::2])
                self._rounds_per_span *= 2
            spans.append(span)

        fewest, owners = fewest_flags(outcome.groups), outcome.progress_s[: self._settings.workers]
        behind = [slot for slot, flags in enumerate(owners) if len(flags) < fewest]
        if outcome.absent:
            behind = sorted(set(behind).difference(outcome.absent))
        self._behind.append(behind)
        # Not the outcome itself, whose vector may be a Hessian.
        self._timeline.append(
            {
                "round": outcome.round,
                "query": "verified " * outcome.query.verified + query_name(outcome.query.kind),
                "latency_s": outcome.latency_s,
                "own": outcome.own,
                "flags_s": outcome.progress_s,
                "used": outcome.used,
                "behind": behind,
                "overdue": outcome.overdue,
                "absent": outcome.absent,
            }
        )

    def mean_round_s(self) -> float | None:
        rounds = sum(span.rounds for span in self._spans)
        return sum(span.total_s for span in self._spans) / rounds if rounds else None

    def left_behind(self) -> dict[int, float]:
        """For each slot, the share of recent rounds in which it was left behind."""
        counts = Counter(slot for slots in self._behind for slot in slots)
        slots = range(self._settings.workers if self._behind else 0)
        return {slot: round(counts[slot] / len(self._behind), 3) for slot in slots}

    def points(self) -> dict[str, list[float | None]]:
        spans = self._spans
        return {
            "round": [span.last_round for span in spans],
            "objective": [finite(span.objective) for span in spans],
            "gradient": [finite(span.gradient) for span in spans],
            "mean_s": [span.total_s / span.rounds for span in spans],
            "slowest_s": [span.slowest_s for span in spans],
        }

    def timeline(self) -> list[dict[str, Any]]:
        shown: list[dict[str, Any]] = []
        room = _TIMELINE_FLAGS
        for entry in reversed(self._timeline):
            room -= sum(len(flags) or 1 for flags in entry["flags_s"])
            if room < 0 and shown:
                break
            entry = dict(entry)
            # Whole numbers are several times cheaper to write than floats.
            entry["flags_us"] = [[int(1e6 * at + 0.5) for at in flags] for flags in entry.pop("flags_s")]
            shown.append(entry)
        return shown[::-1]


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
