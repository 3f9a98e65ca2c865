"""Reading JSON that may be damaged, so that every complaint names the file, the line and the field."""

import json
import logging
import math
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from nestcore.errors import InputError

Value = TypeVar("Value")
Check: TypeAlias = Callable[[Any], Value]

log = logging.getLogger(__name__)


class Record:
    """A JSON object that knows where it came from."""

    def __init__(self, values: Any, place: str) -> None:
        self.place = place
        if not isinstance(values, dict):
            raise self.damaged("expected a JSON object")
        self.values: dict[str, Any] = values

    def get(self, name: str, check: Check[Value]) -> Value:
        if name not in self.values:
            raise self.damaged(f'"{name}" is missing')
        try:
            return check(self.values[name])
        except _Expected as error:
            expected, found = error.args
            raise self.damaged(f'"{name}" holds {json.dumps(found)[:60]}, not {expected}') from None

    def get_or(self, name: str, check: Check[Value], default: Value) -> Value:
        """For a field that earlier releases did not write."""
        return self.get(name, check) if name in self.values else default

    def child(self, values: Any) -> "Record":
        return Record(values, self.place)

    def damaged(self, problem: str) -> InputError:
        return _damaged(self.place, problem)


class _Expected(Exception):
    """Carries what a field should hold, and what it does."""


class _NotJson(InputError):
    pass


def _damaged(place: str, problem: str) -> InputError:
    return InputError(f"{place}: {problem}; restore the file as nestgrad wrote it, or train again")


def _within(kinds: tuple[type, ...], low: float, high: float, expected: str) -> Check[Any]:
    def check(value: Any) -> Any:
        if type(value) not in kinds or not low <= value <= high:
            raise _Expected(expected, value)
        return value

    return check


def whole(low: int, high: int) -> Check[int]:
    return _within((int,), low, high, f"a whole number from {low} to {high}")


def typed(kind: type[Value], expected: str) -> Check[Value]:
    def check(value: Any) -> Value:
        if not isinstance(value, kind):
            raise _Expected(expected, value)
        return value

    return check


def one_of(names: Collection[str]) -> Check[str]:
    def check(value: Any) -> str:
        if text(value) not in names:
            raise _Expected(f"one of {', '.join(names)}", value)
        return str(value)

    return check


def optional(check: Check[Value]) -> Check[Value | None]:
    return lambda value: None if value is None else check(value)


def list_of(check: Check[Value]) -> Check[list[Value]]:
    return lambda values: [check(value) for value in _list(values)]


def measure(value: Any) -> float:
    """A loss or a score, which is null, infinite or not a number where it is undefined or has diverged."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return math.nan
    return float(number(value))


count: Check[int] = _within((int,), 0, 2**63, "a whole number, 0 or more")
seconds: Check[float] = _within((int, float), 0, 1e11, "a number of seconds")
number: Check[float] = _within((int, float), -1.79e308, 1.79e308, "a number")
text, _list = typed(str, "text"), typed(list, "a list")


def parse(content: str | bytes, place: str, newest_format: int) -> Record:
    try:
        values = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise _NotJson(str(_damaged(place, f"not valid JSON ({error})"))) from None
    record = Record(values, place)
    if not 1 <= (found := record.get("format", count)) <= newest_format:
        raise InputError(
            f"{place}: format {found}, but this version reads up to format {newest_format}; upgrade nestgrad"
        )
    return record


def read_record(path: Path, newest_format: int) -> Record:
    return parse(_read_text(path), str(path), newest_format)


def read_records(path: Path, newest_format: int) -> Iterator[Record]:
    """Of a JSON Lines file, which may be missing."""
    if not path.is_file():
        return
    lines = _read_text(path).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for index, line in enumerate(lines, 1):
        try:
            if line.strip():
                yield parse(line, f"{path}, line {index}", newest_format)
        except _NotJson:
            if index < len(lines):
                raise
            log.warning("%s, line %d is cut short, as a killed run leaves it, and is left out", path, index)


def _read_text(path: Path) -> str:
    raw = path.read_bytes()
    encoding = json.detect_encoding(raw)  # a copy saved on Windows may have gained a BOM or become UTF-16
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise _damaged(f"{path}, byte {error.start}", f"not {encoding.upper()} text") from None
