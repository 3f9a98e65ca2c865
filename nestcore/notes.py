"""What nestgrad tells a user without stopping, and how any message names an option.

The command line logs a note at its level, and an estimator turns a warning into a Python warning. Each has
its own names for the options, so a message asks `option` or `advice` for them while it is being written.
"""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum


class Level(IntEnum):
    """The values are those of `logging`."""

    INFO = logging.INFO
    WARNING = logging.WARNING
    """The result may not be what the user meant."""


@dataclass(frozen=True)
class Note:
    text: str
    level: Level = Level.INFO

    def __str__(self) -> str:
        return self.text


def warning(text: str) -> Note:
    return Note(text, Level.WARNING)


_PARAMETERS = {"optimizer": "solver", "seed": "random_state", "folds": "cv"}
"""Where an estimator's parameter is not named after the flag."""
_in_python = ContextVar("in_python", default=False)


@contextlib.contextmanager
def python_wording() -> Iterator[None]:
    """Messages name parameters meanwhile, not flags. A new thread needs `contextvars.copy_context`."""
    token = _in_python.set(True)
    try:
        yield
    finally:
        _in_python.reset(token)


def option(name: str, value: object = None) -> str:
    """`--max-iter` or `--tol 0` on the command line, and `max_iter` or `tol=0` in Python."""
    if _in_python.get():
        return _PARAMETERS.get(name, name.replace("-", "_")) + ("" if value is None else f"={value!r}")
    return f"--{name.replace('_', '-')}" + ("" if value is None else f" {value}")


def advice(command_line: str, python: str) -> str:
    """For a remedy that differs by more than the name of an option."""
    return python if _in_python.get() else command_line
