"""What a formula says, before any row is read."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from nestdata.formulas.expressions import Expression, columns_in


@dataclass(frozen=True)
class Factor:
    """One of the things that a term multiplies: a column, arithmetic, or a function that makes several."""

    name: str = field(compare=False)
    argument: Expression
    function: str | None = None
    """None for a column as it is, I for any arithmetic, or C, poly, bs, ns, cr, cut or qcut."""
    size: int | None = None
    """How many columns or bins, if the knots are to be learnt."""
    knots: tuple[float, ...] = ()
    """The inner knots of a spline, or all edges of bins."""
    degree: int = 3
    lower_bound: float | None = None
    upper_bound: float | None = None
    raw: bool = False
    include_intercept: bool = False
    is_centred: bool = False


Term: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    text: str
    label: str | None
    has_intercept: bool
    terms: list[Term]
    offsets: list[Factor]

    @cached_property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def columns(self) -> set[str]:
        return {name for factor in (*self.factors, *self.offsets) for name in columns_in(factor.argument)}

    @cached_property
    def numeric(self) -> set[str]:
        """The columns that it calculates with."""
        computed = [factor for factor in self.factors if factor.function not in (None, "C")]
        return {name for factor in (*computed, *self.offsets) for name in columns_in(factor.argument)}

    @cached_property
    def categorical(self) -> set[str]:
        """The columns that occur only in C()."""
        others = {name for f in self.factors if f.function != "C" for name in columns_in(f.argument)}
        return self.columns - others - self.numeric
