"""The optimiser's state as the named arrays of a checkpoint, such as `progress.stalls` or `pairs.0.step`."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray


def to_arrays(value: Any, name: str = "") -> dict[str, NDArray[Any]]:
    """What is None is left out."""
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple):
        parts = {str(index): entry for index, entry in enumerate(value)}
    else:
        return {} if value is None else {name: np.asarray(value)}
    return {
        key: array
        for own, part in parts.items()
        for key, array in to_arrays(part, _within(name, own)).items()
    }


def from_arrays(kind: Any, arrays: Mapping[str, NDArray[Any]], name: str = "") -> Any:
    """The value of this type. A field that is not stored gets its default, so a release may add one."""
    if name in arrays:
        return arrays[name] if arrays[name].ndim else arrays[name].item()
    if get_origin(kind) is tuple:
        entries: list[Any] = []
        while _has(arrays, entry := _within(name, str(len(entries)))):
            entries.append(from_arrays(get_args(kind)[0], arrays, entry))
        return tuple(entries)
    record = kind if is_dataclass(kind) else get_args(kind)[0]  # or None
    stored = {own: hint for own, hint in get_type_hints(record).items() if _has(arrays, _within(name, own))}
    return record(**{own: from_arrays(hint, arrays, _within(name, own)) for own, hint in stored.items()})  # type: ignore[operator]


def _within(name: str, part: str) -> str:
    return f"{name}.{part}" if name else part


def _has(arrays: Mapping[str, Any], name: str) -> bool:
    return any(key == name or key.startswith(f"{name}.") for key in arrays)
