"""The factors of a formula, with what they have learnt from the training rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestdata.formulas.expressions import (
    Columns,
    Expression,
    evaluate,
    expression_from_json,
    expression_to_json,
)
from nestdata.formulas.splines import PolynomialBasis

NO_LEVEL = -1


@dataclass(frozen=True)
class Levels:
    names: Sequence[str]
    reference: int = 0
    order: Sequence[int] | None = None
    """The positions of the levels as their file declares them, if that is another order."""


@dataclass(frozen=True)
class Buckets(Sequence[str]):
    """The names of a hashed column's levels, of which there may be millions."""

    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, bucket: Any) -> Any:
        return f"#{range(self.size)[bucket]}"


@dataclass(frozen=True, eq=False)
class Curve:
    """One or more columns of numbers."""

    name: str
    argument: Expression
    basis: PolynomialBasis | None = None
    bounds: tuple[float, float] | None = None
    """A value beyond them counts as the nearer one."""
    first_index: int = 0

    @property
    def width(self) -> int:
        return len(self.basis.coefficients) if self.basis else 1

    def names(self) -> list[str]:
        return (
            [f"{self.name}[{self.first_index + j}]" for j in range(self.width)] if self.basis else [self.name]
        )

    def values(self, columns: Columns) -> Floats:
        """Columns × rows."""
        x = evaluate(self.argument, columns, self.name)
        x = np.clip(x, *self.bounds) if self.bounds else x
        return self.basis(x) if self.basis else x[None]


@dataclass(frozen=True, eq=False)
class Category:
    """A text column, or numbers that are sorted into bins or taken as levels."""

    name: str
    argument: Expression
    levels: Levels
    edges: Floats | None = None
    """Between the bins. Each bin includes its upper edge."""
    numbers: Floats | None = None
    """The number that each level stands for, rising."""
    bounds: tuple[float, float] | None = None

    @property
    def is_text(self) -> bool:
        return self.edges is None and self.numbers is None

    def codes(self, columns: Columns) -> NDArray[Any]:
        if self.is_text:
            return columns[str(self.argument)]
        x = evaluate(self.argument, columns, self.name)
        if self.numbers is not None:
            codes = self.numbers[:-1].searchsorted(x)
            return np.where(self.numbers[codes] == x, codes, NO_LEVEL)
        return np.searchsorted(self.edges, x)  # type: ignore[arg-type]


Variable: TypeAlias = Curve | Category


def variable_to_json(variable: Variable) -> dict[str, Any]:
    """The levels of a text column are stored with that column."""
    stored: dict[str, Any] = {"name": variable.name, "argument": expression_to_json(variable.argument)}
    stored["kind"] = "curve" if isinstance(variable, Curve) else "category"
    stored |= {"bounds": list(variable.bounds)} if variable.bounds else {}
    if isinstance(variable, Curve):
        if basis := variable.basis:
            stored |= {"first_index": variable.first_index, "origins": basis.origins.tolist()}
            stored |= {"scale": basis.scale, "polynomials": basis.coefficients.tolist()}
        return stored
    for key, points in (("edges", variable.edges), ("numbers", variable.numbers)):
        if points is not None:
            stored |= {key: points.tolist(), "levels": list(variable.levels.names)}
    return stored


def variable_from_json(stored: Any, text_columns: Mapping[str, Levels]) -> Variable:
    name, argument = str(stored["name"]), expression_from_json(stored["argument"])
    bounds = None
    if "bounds" in stored:
        lower, upper = _finite(stored["bounds"], 1).tolist()
        bounds = lower, upper
    if stored["kind"] == "curve":
        if "polynomials" not in stored:
            return Curve(name, argument, None, bounds)
        basis = PolynomialBasis(
            _finite(stored["origins"], 1), float(stored["scale"]), _finite(stored["polynomials"], 3)
        )
        if basis.coefficients.shape[2] != len(basis.origins) or not basis.scale > 0:
            raise ValueError(f"the pieces of {name!r} do not fit together")
        return Curve(name, argument, basis, bounds, int(stored["first_index"]))
    edges, numbers = (_finite(stored[key], 1) if key in stored else None for key in ("edges", "numbers"))
    if edges is None and numbers is None:
        return Category(name, argument, text_columns[str(argument)])
    names, count = list(map(str, stored["levels"])), len(stored.get("numbers") or [0, *stored["edges"]])
    if count != len(names):
        raise ValueError(f"the levels of {name!r} do not fit together")
    return Category(name, argument, Levels(names), edges, numbers, bounds)


def _finite(stored: Any, dimensions: int) -> Floats:
    array = np.array(stored, np.float64)
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise ValueError("its formula has knots or bounds that are not finite numbers")
    return array
