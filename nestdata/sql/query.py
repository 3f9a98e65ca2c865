"""Builds the text of a query. A user's words enter it only through `identifier` and `Query.string`."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from nestcore.errors import InputError
from nestcore.wording import quoted
from nestdata.sql.dialects import Dialect

Key = TypeVar("Key")

_MOST_BRANCHES = 64
"""A database tries the branches of a CASE in turn, so a longer one is split in two steps."""
_MOST_ADDENDS = 8
"""Each + of a chain deepens the expression, which SQLite limits and which slows DuckDB's planner."""


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise InputError(f"cannot export {quoted(text)}, as SQL has no way to write the character NUL")
    return text


def identifier(name: str) -> str:
    return '"' + _without_nul(name).replace('"', '""') + '"'


def number(value: float) -> str:
    """With an exponent, without which DuckDB would calculate in decimals of a few digits."""
    text = repr(float(value))
    text += "" if "e" in text else "e0"
    return f"({text})" if text.startswith("-") else text


def total(addends: Sequence[str]) -> str:
    if len(addends) <= _MOST_ADDENDS:
        return " + ".join(addends)
    starts = range(0, len(addends), _MOST_ADDENDS)
    return total([f"({' + '.join(addends[at : at + _MOST_ADDENDS])})" for at in starts])


def polynomial(coefficients: Sequence[float], x: str) -> str:
    """By Horner's rule. The constant comes first in `coefficients`."""
    text = ""
    for coefficient in reversed(coefficients):
        text = (
            f"({text} * {x} + {number(coefficient)})" if text else number(coefficient) if coefficient else ""
        )
    return text or number(0)


def clamped(x: str, lower: float, upper: float) -> str:
    """Unlike GREATEST and LEAST, it keeps a NULL."""
    low, high = number(lower), number(upper)
    return f"CASE WHEN {x} < {low} THEN {low} WHEN {x} > {high} THEN {high} ELSE {x} END"


def lookup(
    subject: str,
    results: Mapping[Key, str],
    literal: Callable[[Key], str],
    group: tuple[str, Callable[[Key], Key]] | None = None,
) -> str:
    """NULL for any other key. `group` is one function of the keys, in SQL and in Python."""
    if group and len(results) > _MOST_BRANCHES:
        groups = defaultdict[Key, dict[Key, str]](dict)
        for key, result in results.items():
            groups[group[1](key)][key] = result
        return lookup(group[0], {key: lookup(subject, own, literal) for key, own in groups.items()}, literal)
    branches = " ".join(f"WHEN {literal(key)} THEN {result}" for key, result in results.items())
    return f"CASE {subject} {branches} END" if results else "NULL"


class NestedSelect:
    """Nested SELECTs. Each adds columns to those of the one inside it."""

    def __init__(self, dialect: Dialect, table: str) -> None:
        self.dialect, self._table = dialect, table
        self._layers: list[list[str]] = [[]]
        self._count = 0

    def string(self, text: str) -> str:
        literal = "'" + _without_nul(text).replace("'", "''") + "'"
        is_escaped = self.dialect.escapes_backslashes and "\\" in text
        return "E" + literal.replace("\\", "\\\\") if is_escaped else literal

    def raw(self, column: str) -> str:
        """With its table, since SQLite would take a bare name that it does not know for a string."""
        return f"input.{identifier(column)}"

    def add(self, stem: str, expression: str) -> str:
        """Returns the name of the new column, which can be used after `next_layer`."""
        self._count += 1
        self._layers[-1].append(f"{expression} AS {stem}_{self._count}")
        return f"{stem}_{self._count}"

    def next_layer(self) -> None:
        if self._layers[-1]:
            self._layers.append([])

    def select(self, columns: Sequence[tuple[str, str]]) -> str:
        """`columns` are the names and expressions of the result."""
        source = ".".join(map(identifier, self._table.split("."))) + " AS input"
        for depth, layer in enumerate(filter(None, self._layers)):
            listed = ",\n  ".join(["*", *layer] if depth else layer)
            inner = "\n".join(filter(None, [f"SELECT\n  {listed}", f"FROM {source}", self.dialect.fence]))
            source = f"(\n{inner}\n) AS step_{depth + 1}"
        listed = ",\n  ".join(f"{expression} AS {identifier(name)}" for name, expression in columns)
        return f"SELECT\n  {listed}\nFROM {source}"
