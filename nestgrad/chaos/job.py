"""The training job under test, and the command lines of its services."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass

from nestcore.delays import Faults
from nestgrad.chaos.schedule import name_of
from nestgrad.mainnode.settings import Settings

ENDLESS = 10**12


@dataclass(frozen=True)
class Job:
    data: str
    settings: Settings
    faults: Faults
    spares: int = 0
    reading: tuple[str, ...] = ()
    """The user's options about the data, as arguments."""
    labels_file: str | None = None

    @property
    def all_workers(self) -> int:
        return self.settings.workers + self.spares

    def main_arguments(self, out: str, listen: str, locate: Callable[[str], str] = str) -> list[str]:
        """`locate` gives the path under which the main node finds one of our files."""
        settings = asdict(self.settings)
        intercept = "--fit-intercept" if settings.pop("fit_intercept") else "--no-fit-intercept"
        settings |= {"labels_file": self.labels_file and locate(self.labels_file), "out": out}
        return [
            *("mainnode", "--resume", "--audit", "--log-format=json", f"--listen={listen}", intercept),
            *_flags(settings),
            *self.reading,
            *("--", self.data if self.data.startswith("sample:") else locate(self.data)),
        ]

    def worker_arguments(self, worker: int, connect: str) -> list[str]:
        # A scenario may cut a worker off for any length of time.
        values = {"connect": connect, "connect_timeout": math.inf, "name": name_of(worker)}
        return ["worker", "--log-format=json", *_flags(values | asdict(self.faults))]


def _flags(values: dict[str, object]) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items() if value is not None]
