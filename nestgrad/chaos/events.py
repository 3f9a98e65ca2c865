"""The main node's JSON log, as typed events. Only its fields are read, never its sentences."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any


@dataclass(frozen=True, slots=True)
class LogEvent:
    time: float
    kind: str
    slot: int | None
    worker: str | None
    port: int | None
    epoch: int | None


def log_entry(line: bytes) -> dict[str, Any]:
    """Empty for what is not a log entry, such as a warning from a library."""
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) and "time" in entry else {}


def read_event(line: bytes) -> LogEvent | None:
    if "event" not in (entry := log_entry(line)):
        return None
    at = datetime.fromisoformat(entry["time"]).timestamp()
    return LogEvent(at, entry["event"], *map(entry.get, ("slot", "worker", "port", "epoch")))
