"""Lets the records that users pickled with an earlier release load in this one."""

from dataclasses import MISSING, fields
from typing import Any, TypeVar

Record = TypeVar("Record", bound=type)


def loads_released_pickles(cls: Record) -> Record:
    """For a dataclass that has gained fields, always at its end and with defaults, or has lost its slots."""
    cls.__setstate__ = _restore  # type: ignore[attr-defined]
    return cls


def _restore(record: Any, state: list[Any] | dict[str, Any]) -> None:
    """With slots, the state is the fields' values in order."""
    names = [field.name for field in fields(record)]
    stored = state if isinstance(state, dict) else dict(zip(names, state, strict=False))
    for field in fields(record):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        object.__setattr__(record, field.name, stored.get(field.name, default))
