"""rounds.jsonl: a line for each round, with the times of its flags."""

import contextlib
import json
import math
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from nestcore.limits import MAX_WORKERS
from nestcore.messages import GRADIENT
from nestcore.pickles import loads_released_pickles
from nestcore.records.files import PLAIN_ROUND_FORMAT, ROUND_FORMAT
from nestcore.records.reading import (
    Record,
    count,
    list_of,
    measure,
    one_of,
    optional,
    read_records,
    seconds,
    text,
    whole,
)
from nestcore.records.storage import JsonLinesWriter, json_line, replacing
from nestcore.schemes import SCHEMES

_NUMBER = re.compile(rb'"round": ?(\d+)')


@dataclass(frozen=True, slots=True)
class Layout:
    """How the work is shared out, which a resume may change."""

    scheme: str
    workers: int
    tolerance: int

    @classmethod
    def read(cls, record: Record) -> "Layout":
        scheme, workers = record.get("scheme", one_of(SCHEMES)), record.get("workers", whole(1, MAX_WORKERS))
        tolerance = record.get("tolerance", whole(0, workers - 1)) if SCHEMES[scheme].redundant else 0
        return cls(scheme, workers, tolerance)

    def __str__(self) -> str:
        return f"{self.scheme}, {self.workers} workers, tolerance {self.tolerance}"


@dataclass(frozen=True, slots=True)
class Event:
    time: float
    kind: str
    slot: int | None


@loads_released_pickles
@dataclass(frozen=True, slots=True)
class Round:
    """`time` is Unix time; the other times count from the first `Assign`."""

    number: int
    time: float
    latency_s: float
    decided_s: float
    layer: int
    retries: int
    objective: float
    """Not a number where the query has none, or where the loss overflowed."""
    progress_s: list[list[float]]
    """The times of each slot's flags. Under `pool`, spares at work add slots after the last."""
    responders: list[int]
    absent: list[int]
    overdue: list[int]
    events: list[Event]
    layout: Layout
    query: str = GRADIENT.kind
    groups: int = 1
    """How many flags a shard's worth of work raises. Only `pool` has more than one."""
    used: list[list[int]] | None = None
    """For each slot, which of its flags (from 0) stand for tasks in the decoded sum, if that was logged."""
    own: list[int] | None = None
    """Under `pool`, how many of each slot's first flags stand for its own rows. The rest were help."""


class RoundLog:
    """Appends to the log. A line names its layout only when that is not the one in run.json."""

    def __init__(self, path: Path, last_round: int) -> None:
        """Drops the rounds after `last_round`, which are about to be run again."""
        self._lines = JsonLinesWriter(
            path, lambda line: not (found := _NUMBER.search(line)) or int(found[1]) <= last_round
        )
        self.sync, self.close = self._lines.sync, self._lines.close

    def rename(self, path: Path) -> None:
        self._lines.rename(path)

    def append(self, line: Round) -> None:
        entry = {
            "format": PLAIN_ROUND_FORMAT,
            "round": line.number,
            "time": round(line.time, 6),
            "query": line.query,
            "latency_s": round(line.latency_s, 6),
            "layer": line.layer,
            "responders": line.responders,
            "retries": line.retries,
            "objective": line.objective if math.isfinite(line.objective) else None,
            "decided_s": round(line.decided_s, 6),
            "progress_s": [[round(at, 6) for at in flags] for flags in line.progress_s],
            "absent": line.absent,
            "overdue": line.overdue,
            "events": [{**asdict(event), "time": round(event.time, 6)} for event in line.events],
        }
        if line.groups > 1:
            entry["groups"] = line.groups
        per_slot = {"used": line.used, "own": line.own}
        self._lines.append(entry | {name: values for name, values in per_slot.items() if values})


def name_layout(path: Path, layout: Layout) -> None:
    """Write the layout into the lines that took it from run.json, before that file gets another."""
    if not path.is_file():
        return
    with path.open("rb") as lines, replacing(path) as file:
        for line in lines:
            with contextlib.suppress(ValueError, TypeError):  # a damaged line is the reader's to report
                if "scheme" not in (entry := json.loads(line)):
                    line = json_line({**entry, "format": ROUND_FORMAT, **asdict(layout)})
            file.write(line)


def read_rounds(path: Path, layout: Layout) -> list[Round]:
    """`layout` is the one in run.json."""
    return [read_round(line, layout) for line in read_records(path, ROUND_FORMAT)]


def read_round(line: Record, layout: Layout) -> Round:
    if "scheme" in line.values:
        layout = Layout.read(line)
    is_pooled = SCHEMES[layout.scheme].pooled  # then spares work too, in slots beyond the last
    slot = count if is_pooled else whole(0, layout.workers - 1)

    def event(values: Any) -> Event:
        record = line.child(values)
        return Event(
            record.get("time", seconds), record.get("kind", text), record.get("slot", optional(slot))
        )

    progress_s = line.get("progress_s", list_of(list_of(seconds)))
    if len(progress_s) < layout.workers or (len(progress_s) > layout.workers and not is_pooled):
        raise line.damaged(f'"progress_s" lists {len(progress_s)} slots, but the run has {layout.workers}')
    used = line.get_or("used", list_of(list_of(count)), None)
    own = line.get_or("own", list_of(count), None)
    if any(values is not None and len(values) != len(progress_s) for values in (used, own)):
        raise line.damaged('"used" or "own" lists another number of slots than "progress_s"')
    return Round(
        number=line.get("round", count),
        time=line.get("time", seconds),
        latency_s=line.get("latency_s", seconds),
        decided_s=line.get("decided_s", seconds),
        layer=line.get("layer", count if is_pooled else whole(0, layout.tolerance)),
        retries=line.get("retries", count),
        objective=line.get("objective", measure),
        progress_s=progress_s,
        responders=line.get("responders", list_of(slot)),
        absent=line.get("absent", list_of(slot)),
        overdue=line.get("overdue", list_of(slot)),
        events=line.get("events", list_of(event)),
        layout=layout,
        query=line.get_or("query", text, GRADIENT.kind),
        groups=line.get_or("groups", whole(1, 2**20), 1),
        used=used,
        own=own,
    )
