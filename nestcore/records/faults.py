"""faults.jsonl: what `nestgrad chaos` did to a run."""

from dataclasses import dataclass
from pathlib import Path

from nestcore.records.files import FAULT_FORMAT
from nestcore.records.reading import count, read_records, seconds, text
from nestcore.records.storage import json_line, writing


@dataclass(frozen=True, slots=True)
class ChaosFault:
    time: float
    fault: str
    target: str
    slot: int | None = None


def append_fault(path: Path, fault: ChaosFault) -> None:
    entry = {
        "format": FAULT_FORMAT,
        "time": round(fault.time, 6),
        "fault": fault.fault,
        "target": fault.target,
    }
    with writing(path), path.open("ab") as file:
        file.write(json_line(entry | ({} if fault.slot is None else {"slot": fault.slot})))


def read_faults(path: Path) -> list[ChaosFault]:
    return [
        ChaosFault(
            line.get("time", seconds),
            line.get("fault", text),
            line.get("target", text),
            line.get_or("slot", count, None),
        )
        for line in read_records(path, FAULT_FORMAT)
    ]
