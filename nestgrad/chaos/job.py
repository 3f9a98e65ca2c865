"""The training job under test, and the command lines of its services."""

import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import TypeAlias

from nestcore.delays import Faults
from nestgrad.chaos.schedule import MAIN, SECOND_MAIN, name_of, zone_of
from nestgrad.mainnode.settings import Settings

ENDLESS = 10**12
Locate: TypeAlias = Callable[[str], str]
"""Gives the path under which a service finds one of our files."""


@dataclass(frozen=True)
class TrainingJob:
    data: str
    settings: Settings
    faults: Faults
    spares: int = 0
    reading: tuple[str, ...] = ()
    """The user's options about the data, as arguments."""
    labels_file: str | None = None
    zones: int = 0
    workers_read: bool = False
    """Whether the workers may open the data themselves."""
    standby: bool = False
    lease_timeout_s: float | None = None

    @property
    def main_nodes(self) -> tuple[int, ...]:
        return (MAIN, SECOND_MAIN) if self.standby else (MAIN,)

    @property
    def all_workers(self) -> int:
        return self.settings.workers + self.spares

    def main_arguments(self, out: str, listen: str, locate: Locate = os.path.abspath) -> list[str]:
        settings = asdict(self.settings)
        intercept = "--fit-intercept" if settings.pop("fit_intercept") else "--no-fit-intercept"
        settings |= {
            "C": ",".join(map(str, settings.pop("Cs") or [settings["C"]])),
            "l1_ratio": ",".join(map(str, settings.pop("l1_ratios") or [settings["l1_ratio"]])),
            "covariance": settings["covariance"] if settings["standard_errors"] else None,
            "folds": settings["folds"] or None,
            "labels_file": self.labels_file and _place(self.labels_file, locate),
            "out": out,
            "lease_timeout": self.lease_timeout_s,
        }
        return [
            *("mainnode", "--resume", "--audit", "--log-format=json", f"--listen={listen}", intercept),
            *["--standard-errors"] * settings.pop("standard_errors"),
            *["--standby"] * self.standby,
            *_flags(settings),
            *self.reading,
            *("--", _place(self.data, locate)),
        ]

    def worker_arguments(self, worker: int, connect: str, locate: Locate = os.path.abspath) -> list[str]:
        trace = self.faults.delay_trace
        values = asdict(self.faults) | {
            "delay_trace": trace and locate(trace),
            "connect": connect,
            "connect_timeout": math.inf,  # a scenario may cut a worker off for any length of time
            "name": name_of(worker),
            "zone": zone_of(worker, self.zones) if self.zones else None,
        }
        sources = filter(None, (self.data, self.labels_file) if self.workers_read else ())
        roots = [f"--data-root={_place(source, locate)}" for source in sources]
        return ["worker", "--log-format=json", *_flags(values), *roots]


def _place(source: str, locate: Locate) -> str:
    return source if source.startswith("sample:") or "://" in source else locate(source)


def _flags(values: dict[str, object]) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items() if value is not None]
