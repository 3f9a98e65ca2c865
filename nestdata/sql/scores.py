"""The linear predictors in SQL."""

import math
from collections.abc import Mapping
from itertools import product

from nestcore.batch import Floats
from nestdata.formulas.design import Design, FeatureBlock
from nestdata.formulas.expressions import Expression, Operation
from nestdata.formulas.splines import PolynomialBasis
from nestdata.formulas.variables import NO_LEVEL, Category, Curve, Variable
from nestdata.sql.query import NestedSelect, clamped, lookup, number, polynomial, total

_OPERATIONS = {
    "log": "ln({})",
    "exp": "exp({})",
    "sqrt": "sqrt({})",
    "**": "power({}, {})",
    "/": "({} / NULLIF({}, 0))",
} | {sign: f"({{}} {sign} {{}})" for sign in "+-*"}


class Scores:
    """`cells` names the query's column for each of the model's: a number, or the code of a level."""

    def __init__(self, query: NestedSelect, design: Design, cells: Mapping[str, str]) -> None:
        self._query, self._design, self._cells = query, design, cells
        arguments = {variable: self._argument(variable) for variable in design.variables}
        query.next_layer()
        self._values = {variable: self._variable(variable, x) for variable, x in arguments.items()}
        query.next_layer()
        self._keys = {block: self._key(block) for block in design.blocks if block.categories}
        query.next_layer()

    def addends(self, coef: Floats) -> list[str]:
        addends = [self._expression(offset.argument) for offset in self._design.offsets]
        for block, span in self._design.spans:
            columns = product(*(self._values[curve] for curve in block.curves[::-1]))
            by_column = coef[span.start : span.stop].reshape(-1, len(block.cells))
            for factors, by_cell in zip(columns, by_column, strict=True):
                if by_cell.any():
                    addends.append(" * ".join([self._coefficient(block, by_cell), *factors]))
        return addends

    def _expression(self, expression: Expression) -> str:
        if isinstance(expression, Operation):
            return _OPERATIONS[expression.name].format(*map(self._expression, expression.operands))
        return self._cells[expression] if isinstance(expression, str) else number(expression)

    def _argument(self, variable: Variable) -> str:
        x = self._expression(variable.argument)
        if isinstance(variable, Curve) and variable.bounds:
            return self._query.add("x", clamped(x, *variable.bounds))
        return self._query.add("x", x) if isinstance(variable.argument, Operation) else x

    def _variable(self, variable: Variable, x: str) -> list[str]:
        if isinstance(variable, Category):
            return [self._code(variable, x)]
        if not (basis := variable.basis):
            return [x]
        return [self._query.add("basis", _pieces(basis, column, x)) for column in basis.coefficients]

    def _code(self, category: Category, x: str) -> str:
        unseen = category.levels.reference if self._design.has_references else NO_LEVEL
        if category.edges is not None:
            branches = [f"WHEN {x} <= {number(edge)} THEN {at}" for at, edge in enumerate(category.edges)]
            code = f"CASE {' '.join(branches)} WHEN {x} IS NOT NULL THEN {len(branches)} END"
        elif category.numbers is not None:
            known = lookup(x, {value: str(at) for at, value in enumerate(category.numbers.tolist())}, number)
            code = f"CASE WHEN {x} IS NOT NULL THEN COALESCE({known}, {unseen}) END"
        else:
            return x
        return self._query.add("level", code)

    def _key(self, block: FeatureBlock) -> str:
        codes = [self._values[category][0] for category in block.categories]
        if len(codes) == 1:
            return codes[0]
        key = total([f"{math.prod(block.sizes[:at])} * {code}" for at, code in enumerate(codes)])
        return self._query.add("cell", f"CASE WHEN {NO_LEVEL} IN ({', '.join(codes)}) THEN -1 ELSE {key} END")

    def _coefficient(self, block: FeatureBlock, by_cell: Floats) -> str:
        if not block.categories:
            return number(by_cell[0])
        key, step = self._keys[block], math.isqrt(math.prod(block.sizes))
        pairs = zip(block.cells.tolist(), by_cell.tolist(), strict=True)
        known = {cell: number(value) for cell, value in pairs if value}
        found = lookup(key, known, str, (f"{key} % {step}", lambda cell: cell % step))
        return f"COALESCE({found}, 0 * {key})"  # a cell that could not be read is NULL, and stays so


def _pieces(basis: PolynomialBasis, coefficients: Floats, x: str) -> str:
    """Neighbouring pieces that are 0 share a branch."""
    pieces = [
        polynomial(powers.tolist(), f"(({x} - {number(origin)}) / {number(basis.scale)})")
        for origin, powers in zip(basis.origins, coefficients.T, strict=True)
    ]
    ends = zip(basis.origins[1:], pieces, pieces[1:], strict=False)
    branches = [f"WHEN {x} < {number(end)} THEN {piece}" for end, piece, later in ends if piece != later]
    return f"CASE {' '.join(branches)} WHEN {x} IS NOT NULL THEN {pieces[-1]} END" if branches else pieces[-1]
