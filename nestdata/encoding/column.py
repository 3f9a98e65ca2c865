"""How one column of a table becomes features, and how model.json stores that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nestdata import limits
from nestdata.encoding.levels import HASH


@dataclass(frozen=True)
class Column:
    name: str
    fill: float = 0.0
    """What a missing number becomes."""
    levels: list[str] | None = None
    """Sorted, which is the order of its features. None for a column of numbers, and for a hashed one."""
    unit: str | None = None
    """The currency or per cent sign that its numbers had, or SECONDS for durations."""
    bits: int | None = None
    """Set if its levels are hashed, into 2^bits features."""
    order: list[int] | None = None
    """The positions of the levels in the order that the file declares, if that is another."""
    reference: int | None = None
    """The position of the level that the user chose as the reference."""

    @property
    def is_text(self) -> bool:
        return self.levels is not None or self.bits is not None

    @property
    def width(self) -> int:
        return 1 << self.bits if self.bits else 1 if self.levels is None else len(self.levels)

    @property
    def declared_order(self) -> Sequence[int]:
        return self.order or range(self.width)

    @property
    def reference_code(self) -> int:
        """By default the first level, but not that of missing cells, which would make a poor reference."""
        if self.reference is not None:
            return self.reference
        assert self.levels
        return next((code for code in self.declared_order if self.levels[code]), 0)

    def feature_names(self) -> list[str]:
        if self.bits:
            return [f"{self.name}#{bucket}" for bucket in range(self.width)]
        return [f"{self.name}={level}" for level in self.levels or ()] or [self.name]


def list_of(value: Any, key: str, kinds: tuple[type, ...] = (str,)) -> list[Any]:
    if not isinstance(value, list) or not all(isinstance(entry, kinds) for entry in value):
        raise ValueError(f"{key!r} is not a list of the right kind")
    return value


def column_to_json(column: Column) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": column.name}
    if column.bits:
        return entry | {"hash": HASH, "bits": column.bits}
    if column.levels is None:
        return entry | {"fill": column.fill} | ({"unit": column.unit} if column.unit else {})
    entry |= {"levels": column.levels} | ({"order": column.order} if column.order else {})
    return entry | ({} if column.reference is None else {"reference": column.levels[column.reference]})


def column_from_json(entry: dict[str, Any]) -> Column:
    if "hash" in entry:
        bits = entry["bits"]
        if entry["hash"] != HASH or type(bits) is not int or not 1 <= bits <= limits.MAX_HASH_BITS:
            raise ValueError("a column's 'hash' or 'bits' is not known")
        column = Column(entry["name"], bits=bits)
    elif "levels" in entry:
        levels, order = list_of(entry["levels"], "levels"), list_of(entry.get("order", []), "order", (int,))
        reference = entry.get("reference")
        if (order and sorted(order) != list(range(len(levels)))) or not (
            reference is None or reference in levels
        ):
            raise ValueError("a column's 'order' or 'reference' does not match its levels")
        position = None if reference is None else levels.index(reference)
        column = Column(entry["name"], levels=levels, order=order or None, reference=position)
    else:
        column = Column(entry["name"], float(entry["fill"]), unit=entry.get("unit") and str(entry["unit"]))
    if not column.width or not math.isfinite(column.fill):
        raise ValueError("a column has no levels or no finite fill value")
    return column
