"""Scenario files: which faults to inject, how many and how close together."""

import codecs
import difflib
import math
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from nestcore.errors import InputError
from nestcore.limits import MAX_WORKERS

FORMAT = 1
KILL, PAUSE, PARTITION, SLOW, RESET, KILL_MAIN, HANG, SLOWDOWN, KILL_ZONE = _WITHOUT_STANDBY = (
    "kill", "pause", "partition", "slow", "reset", "kill-main", "hang", "slowdown", "kill-zone",
)  # fmt: skip
KILL_LEADER, PAUSE_LEADER, PARTITION_LEADER = ON_LEADER = "kill-leader", "pause-leader", "partition-leader"
CORRUPT = "corrupt"
KINDS = (*_WITHOUT_STANDBY, *ON_LEADER, CORRUPT)
OPTIONS = (
    "workers", "tolerance", "spares", "zones", "scheme", "delay-shift", "delay-rate", "comm-delay",
    "signal-delay", "fail-prob", "crash-prob", "stall-timeout", "rejoin-timeout", "max-growth",
    "standby", "lease-timeout", "verify",
)  # fmt: skip
"""The command's options for which a scenario may give other defaults."""
MAX_FAULTS = 1_000_000
_MAX_BYTES = 2**20
_LONGEST_S = 86_400
_SHIPPED = Path(__file__).with_name("scenarios")

Span: TypeAlias = tuple[float, float]
"""Seconds, drawn uniformly from between the two."""


@dataclass(frozen=True)
class FaultStep:
    """`count` faults, one after another."""

    fault: dict[str, float]
    """Each kind with its weight in the draw."""
    count: int = 1
    worker: tuple[int, ...] = ()
    """Whom to choose from. Empty for all."""
    after: Span = (0.5, 0.5)
    lasts: Span = (1.0, 1.0)
    at_once: int | None = None
    """None for the tolerance."""
    wait: bool = True
    latency: float = 0.1
    bandwidth: float = 64_000.0
    factor: float = 10.0
    until_round: bool = False


@dataclass(frozen=True)
class Scenario:
    name: str
    description: str
    options: dict[str, Any]
    steps: tuple[FaultStep, ...]


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load(name: str) -> Scenario:
    """A scenario that comes with nestgrad, or else the one in the file of this name."""
    table = _parse(_SHIPPED / f"{name}.toml" if name in shipped_names() else Path(name))
    if (version := table.get("format")) != FORMAT or isinstance(version, bool):
        found = "is missing" if version is None else f"is {version!r}"
        raise InputError(
            f"{name}: format {found}; this release reads files that begin with format = {FORMAT}"
        )
    _check_keys(table, ("format", "description", "options", "step"), name)
    description, options, steps = table.get("description", ""), table.get("options", {}), table.get("step")
    if not isinstance(description, str):
        raise InputError(f"{name}: description must be text in quotes, not {description!r}")
    if not isinstance(options, dict):
        raise InputError(f"{name}: options must be a table, under the heading [options]")
    _check_keys(options, OPTIONS, f"{name}, [options]")
    if not steps or not isinstance(steps, list) or not all(isinstance(step, dict) for step in steps):
        raise InputError(f"{name}: give at least one step, each under its own heading [[step]]")
    read = tuple(_step(step, f"{name}, step {number}") for number, step in enumerate(steps, 1))
    if (total := sum(step.count for step in read)) > MAX_FAULTS:
        raise InputError(f"{name}: {total:,} faults are too many; lower count to {MAX_FAULTS:,} in all")
    return Scenario(name, description, options, read)


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"cannot read the scenario {path}: {error.strerror}; "
            f"give a TOML file or one of {', '.join(shipped_names())}"
        ) from None
    if len(content) > _MAX_BYTES:
        raise InputError(f"{path} is over 1 MiB, too long for a scenario; use count to repeat a step")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _check_keys(given: Iterable[str], known: Iterable[str], place: str, what: str = "key") -> None:
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), list(known), 1)
            advice = f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}"
            raise InputError(f"{place}: unknown {what} {key!r}; {advice}")


def _is_number(value: Any, low: float, high: float) -> bool:
    return type(value) in (int, float) and low <= value <= high


def _is_whole(value: Any, low: int, high: int) -> bool:
    return type(value) is int and low <= value <= high


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_span(value: Any) -> bool:
    ends = _as_list(value)
    return len(ends) in (1, 2) and all(_is_number(e, 0, _LONGEST_S) for e in ends) and ends[0] <= ends[-1]


def _is_mix(value: Any) -> bool:
    if isinstance(value, dict):
        return all(_is_number(weight, 0, 1e9) for weight in value.values()) and any(value.values())
    return value != [] and all(isinstance(kind, str) for kind in _as_list(value))


def _is_choice(value: Any) -> bool:
    return value != [] and all(_is_whole(worker, 0, 2 * MAX_WORKERS) for worker in _as_list(value))


_SPAN = f"seconds from 0 to {_LONGEST_S}, as a number or as [shortest, longest]"
_STEP_KEYS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "fault": (_is_mix, 'a name such as "kill", a list of names, or weights such as { kill = 3, pause = 1 }'),
    "count": (lambda value: _is_whole(value, 1, MAX_FAULTS), f"a whole number from 1 to {MAX_FAULTS:,}"),
    "worker": (_is_choice, "a worker's number, from 0, or a list of them"),
    "after": (_is_span, _SPAN),
    "lasts": (_is_span, _SPAN),
    "at-once": (
        lambda value: value == "all" or _is_whole(value, 1, 2**31),
        'a whole number from 1, or "all"',
    ),
    "wait": (lambda value: isinstance(value, bool), "true or false"),
    "latency": (lambda value: _is_number(value, 0, _LONGEST_S), f"seconds from 0 to {_LONGEST_S}"),
    "bandwidth": (lambda value: _is_number(value, 1, math.inf), "1 or more bytes a second"),
    "factor": (lambda value: _is_number(value, 1, 100), "how many times slower, from 1 to 100"),
    "until-round": (lambda value: isinstance(value, bool), "true or false"),
}


def _step(table: dict[str, Any], place: str) -> FaultStep:
    _check_keys(table, _STEP_KEYS, place)
    if "fault" not in table:
        raise InputError(f'{place}: there is no fault; add a line such as fault = "kill"')
    for key, value in table.items():
        is_valid, expected = _STEP_KEYS[key]
        if not is_valid(value):
            raise InputError(f"{place}: {key} must be {expected}, not {value!r}")
    mix = table["fault"] if isinstance(table["fault"], dict) else dict.fromkeys(_as_list(table["fault"]), 1)
    _check_keys(mix, KINDS, place, "fault")
    for key, applies in (
        ("latency", SLOW in mix),
        ("bandwidth", SLOW in mix),
        ("factor", SLOWDOWN in mix),
        ("until-round", bool(set(mix) - {RESET, KILL_MAIN, *ON_LEADER})),
        ("lasts", set(mix) != {RESET}),
        ("worker", bool(set(mix) - {KILL_MAIN, KILL_ZONE, *ON_LEADER})),
    ):
        if key in table and not applies:
            raise InputError(f"{place}: {key} has no effect on {', '.join(mix)}; remove it")

    values = {key.replace("-", "_"): value for key, value in table.items()}
    values["fault"] = {kind: float(mix[kind]) for kind in KINDS if mix.get(kind)}
    values["worker"] = tuple(sorted(set(_as_list(table.get("worker", [])))))
    for key in {"after", "lasts"} & table.keys():
        ends = _as_list(table[key])
        values[key] = float(ends[0]), float(ends[-1])
    if values.get("at_once") == "all":
        values["at_once"] = 2**31
    return FaultStep(**values)
