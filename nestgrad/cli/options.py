"""How options are declared, and the fault options that many commands share."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeAlias, TypeVar

import click

from nestcore.delays import Faults

Decorator: TypeAlias = Callable[[Any], Any]
Record = TypeVar("Record")


def option(flag: str, *names: str, **settings: Any) -> Decorator:
    """A click option that is also an environment variable: `--delay-rate` is NESTGRAD_DELAY_RATE."""
    variable = "NESTGRAD_" + flag.split("/")[0].removeprefix("--").replace("-", "_").upper()
    settings.setdefault("show_default", True)
    return click.option(flag, *names, envvar=variable, **settings)


def group(*options: Decorator) -> Decorator:
    """Several options as one decorator, listed in `--help` in this order."""

    def decorate(function: Any) -> Any:
        for one in reversed(options):
            function = one(function)
        return function

    return decorate


def collect(record: type[Record], values: dict[str, Any]) -> Record:
    """Build a dataclass from the options named like its fields. An unset option leaves the default."""
    names = (field.name for field in fields(record))  # type: ignore[arg-type]
    return record(**{name: values[name] for name in names if values.get(name) is not None})


delay_options = group(
    option("--delay-shift", type=float, metavar="SECONDS", help="Each task takes this much longer."),
    option("--delay-rate", type=float, metavar="PER_SECOND", help="Each task also takes Exp(rate) longer."),
    option("--comm-delay", type=float, metavar="SECONDS", help="Added once a round."),
    option(
        "--signal-delay", type=float, metavar="SECONDS", help="Added once a round, if the scheme signals."
    ),
    option("--fail-prob", type=float, metavar="P", help="Chance that a worker stays silent for a round."),
)
trace_option = option(
    "--delay-trace", metavar="FILE", help="Replay measured delays: a row per round, a column per worker."
)
fault_options = group(
    delay_options,
    trace_option,
    option("--crash-prob", type=float, metavar="P", help="Chance that a worker process exits in a round."),
    option("--corrupt-prob", type=float, metavar="P", help="Chance that a round's sums are plausibly wrong."),
)


def faults_from(values: dict[str, Any]) -> Faults:
    faults = collect(Faults, values)
    faults.check()
    return faults
