"""The paper's delay model, measured delays, and the seeded draws with which workers inject them."""

import csv
import functools
import math
import os
import random
from dataclasses import dataclass, fields

from nestcore.errors import InputError
from nestcore.pickles import loads_released_pickles
from nestcore.wording import counted, quoted


@dataclass(frozen=True, slots=True)
class Draw:
    """What befalls one slot in one attempt at one round."""

    silent: bool
    crash_after_tasks: int | None
    """The process exits once it has reported this many tasks, or on being asked for a result."""
    task_delays_s: tuple[float, ...]
    error: float = 0.0
    """The share by which its sums are off."""


@loads_released_pickles
@dataclass(frozen=True)
class Faults:
    """Injected faults, all off by default. Times are in seconds and the rate is per second."""

    delay_shift: float = 0.0
    delay_rate: float = math.inf
    comm_delay: float = 0.0
    signal_delay: float = 0.0
    fail_prob: float = 0.0
    crash_prob: float = 0.0
    delay_trace: str | None = None
    """A CSV file of seconds that each task takes longer, with a row per round and a column per slot.
    Rows and columns start over when they run out."""
    corrupt_prob: float = 0.0

    def __post_init__(self) -> None:
        if self.delay_trace is not None:
            object.__setattr__(self, "delay_trace", os.fspath(self.delay_trace))
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "delay_trace":
                continue
            if field.name == "delay_rate":
                valid, expected = value > 0, "above 0 (leave it out for no random delay)"
            elif field.name.endswith("_prob"):
                valid, expected = 0 <= value <= 1, "a probability from 0 to 1"
            else:
                valid, expected = 0 <= value < math.inf, "0 or more seconds"
            if not valid:
                raise InputError(f"--{field.name.replace('_', '-')} must be {expected}, not {value:g}")

    def check(self) -> None:
        """Open the trace. Construction does not, since the record of a run outlives that file."""
        _ = self._trace

    @functools.cached_property
    def _trace(self) -> list[list[float]]:
        return [[0.0]] if self.delay_trace is None else read_trace(self.delay_trace)

    def round_delay_s(self, signals: bool) -> float:
        """The delay paid once a round by a scheme that does, or does not, signal."""
        return self.comm_delay + (self.signal_delay if signals else 0.0)

    def draw(self, seed: int, slot: int, round_number: int, attempt: int, tasks: int) -> Draw:
        """Depends on the first four arguments alone: more `tasks` only extend the same sequence."""
        row = self._trace[(round_number - 1) % len(self._trace)]
        shift_s = self.delay_shift + row[slot % len(row)]
        error = 0.0
        if self.corrupt_prob:  # from a sequence of its own, so that the delays stay as they are
            rng = random.Random(f"corrupt/{seed}/{slot}/{round_number}/{attempt}")
            error = 10 ** rng.uniform(-4, -1) if rng.random() < self.corrupt_prob else 0.0
        if self.delay_rate == math.inf and not self.fail_prob and not self.crash_prob:
            return Draw(False, None, (shift_s,) * tasks, error)
        uniform = random.Random(f"{seed}/{slot}/{round_number}/{attempt}").random
        silent, crashes, crash_point = uniform() < self.fail_prob, uniform() < self.crash_prob, uniform()
        delays = tuple(shift_s - math.log1p(-uniform()) / self.delay_rate for _ in range(tasks))
        return Draw(silent, int(crash_point * (tasks + 1)) if crashes else None, delays, error)


def read_trace(path: str | os.PathLike[str]) -> list[list[float]]:
    """Rows of seconds, from a table as NumPy, pandas, R or a spreadsheet saves it."""
    where = f"the delay trace {os.fspath(path)}"
    try:
        with open(path, encoding="utf-8-sig") as file:
            texts = {n: text.strip("\n ") for n, text in enumerate(file, 1) if text.strip()[:1] not in "#"}
        delimiter = next((mark for mark in ";\t," if mark in next(iter(texts.values()), "")), " ")
        lines = {
            number: next(
                csv.reader([text.removesuffix(delimiter)], delimiter=delimiter, skipinitialspace=True)
            )
            for number, text in texts.items()
        }
    except OSError as error:
        raise InputError(f"cannot read {where}: {error.strerror}") from None
    except (UnicodeError, csv.Error):
        raise InputError(f"{where} is not a table in UTF-8 text") from None
    first_number, first = next(iter(lines.items()), (0, []))
    start = int(bool(first) and first[0].lower() in ("", "round", "index"))  # a column that numbers the rows
    if lines and _is_header(first[start:]):
        del lines[first_number]
    else:
        start = 0
    if not lines:
        raise InputError(f"{where} has no rows; it needs a row per round and a column per worker")
    for number, cells in lines.items():
        if len(cells) != len(first):
            found = counted(len(cells), "column")
            raise InputError(
                f"{where} has {found} on line {number}, and {len(first):,} on line {first_number}"
            )
        for column, cell in enumerate(cells[start:], start + 1):
            if not _is_seconds(cell):
                raise InputError(
                    f"{where} has {quoted(cell)} on line {number}, column {column}; "
                    "it needs numbers of seconds, 0 or more"
                )
    rows = [cells[start:] for cells in lines.values()]
    for what, cells in (("first row", rows[0]), ("first column", [row[0] for row in rows])):
        if len(cells) > 2 and (_counts(cells, 0) or _counts(cells, 1)):
            raise InputError(
                f"the {what} of {where} counts {cells[0]}, {cells[1]}, {cells[2]}, like labels; "
                f"remove it, or write {cells[0]}.0 if these are seconds"
            )
    return [[float(cell) for cell in row] for row in rows]


def _counts(cells: list[str], start: int) -> bool:
    return cells == [str(number) for number in range(start, start + len(cells))]


def _is_header(cells: list[str]) -> bool:
    """Names, or the numbers 0, 1, 2, … that pandas gives to columns without any."""
    if len(cells) > 1 and _counts(cells, 0):
        return True
    return bool(cells) and all(cell[:1].isalpha() and cell.lower() not in ("nan", "inf") for cell in cells)


def _is_seconds(cell: str) -> bool:
    try:
        return 0 <= float(cell) < math.inf
    except ValueError:
        return False
