"""Arithmetic on columns, from a fixed list of operations."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestcore import portable
from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.limits import MAX_FEATURE_VALUE
from nestcore.wording import quoted

Columns: TypeAlias = Mapping[str, NDArray[Any]]
"""Some rows, by column name: numbers, or for a text column the codes of its levels."""

FUNCTIONS: dict[str, Callable[..., Floats]] = {"log": portable.log, "exp": portable.exp, "sqrt": np.sqrt}
OPERATORS: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": portable.power,
}


@dataclass(frozen=True)
class Operation:
    name: str
    operands: tuple["Expression", ...]


Expression: TypeAlias = str | float | Operation
"""A string is the name of a column."""


class UndefinedError(InputError):
    """A row for which a formula has no value. Whoever knows where the row is should say so."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row


def columns_in(expression: Expression) -> list[str]:
    if isinstance(expression, Operation):
        return list(dict.fromkeys(name for operand in expression.operands for name in columns_in(operand)))
    return [expression] if isinstance(expression, str) else []


def evaluate(expression: Expression, columns: Columns, term: str) -> Floats:
    """NaN where a column is NaN. `term` names the expression in an error."""
    if isinstance(expression, str):
        return np.asarray(columns[expression], np.float64)
    if not isinstance(expression, Operation):
        return np.array([expression])
    operands = np.broadcast_arrays(*(evaluate(operand, columns, term) for operand in expression.operands))
    with np.errstate(all="ignore"):
        values = (FUNCTIONS | OPERATORS)[expression.name](*operands)
    if (failed := ~(np.abs(values) <= MAX_FEATURE_VALUE)).any():
        failed &= ~np.isnan(operands).any(axis=0)
        if failed[row := int(failed.argmax())]:
            shown = [f"{operand[row]:g}" for operand in operands]
            step = f" {expression.name} ".join(shown) if shown[1:] else f"{expression.name}({shown[0]})"
            problem = f"beyond ±{MAX_FEATURE_VALUE:g}" if math.isfinite(values[row]) else "no finite number"
            advice = ", or use --exposure" if term.startswith("offset(log(") else ""
            raise UndefinedError(
                row,
                f"the formula's {quoted(term)} needs {step}, which is {problem}; "
                f"correct the row or change the formula{advice}",
            )
    return values


class Named(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def argument(self) -> Expression: ...


def check_rows(
    factors: Iterable[Named], offsets: Iterable[Named], numbers: Columns, place: Callable[[int], str]
) -> None:
    """Refuses a row that has no value, while its place is still known. Only offsets cannot do with NaN."""
    try:
        for factor in factors:
            if isinstance(factor.argument, Operation):
                evaluate(factor.argument, numbers, factor.name)
        for offset in offsets:
            evaluate(offset.argument, numbers, offset.name)
            for name in columns_in(offset.argument):
                if (gaps := np.isnan(numbers[name])).any():
                    problem = f"the formula's {quoted(offset.name)} needs a number in {quoted(name)}"
                    raise UndefinedError(int(gaps.argmax()), f"{problem}; correct the row or remove it")
    except UndefinedError as error:
        raise InputError(f"{place(error.row)}: {error}") from None


def expression_to_json(expression: Expression) -> Any:
    if isinstance(expression, Operation):
        return [expression.name, *map(expression_to_json, expression.operands)]
    return expression


def expression_from_json(stored: Any, depth: int = 0) -> Expression:
    if isinstance(stored, str) or (isinstance(stored, float) and math.isfinite(stored)):
        return stored
    name, *operands = stored
    if depth > 200 or name not in {1: FUNCTIONS, 2: OPERATORS}.get(len(operands), ()):
        raise ValueError("its formula has an operation that is not known")
    return Operation(name, tuple(expression_from_json(operand, depth + 1) for operand in operands))
