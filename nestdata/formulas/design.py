"""A formula that has learnt all it needs. It expands rows into features, and is stored with the model."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats, Matrix
from nestcore.limits import MAX_FEATURE_VALUE
from nestcore.matrices.coded import CodedMatrix, Codes
from nestcore.notes import Note
from nestcore.wording import joined, printable, quoted
from nestdata import limits
from nestdata.formulas.expressions import Columns, UndefinedError, columns_in, evaluate
from nestdata.formulas.variables import (
    NO_LEVEL,
    Category,
    Curve,
    Levels,
    Variable,
    variable_from_json,
    variable_to_json,
)


def cell_keys(codes: Sequence[NDArray[Any]], sizes: Sequence[int]) -> NDArray[np.intp]:
    """Numbers the combinations of levels, with the first category varying fastest."""
    keys = codes[-1].astype(np.intp)
    for column, size in zip(codes[-2::-1], sizes[-2::-1], strict=True):
        keys *= size
        keys += column
    return keys


def cell_codes(keys: NDArray[Any], sizes: Sequence[int]) -> tuple[NDArray[np.intp], ...]:
    return np.unravel_index(keys, sizes, order="F")


@dataclass(frozen=True, eq=False)
class FeatureBlock:
    """Adjacent features: for each product of its curves' columns, one in each cell of its categories."""

    term: str
    variables: tuple[Variable, ...]
    contrasts: tuple[Variable, ...]
    """The categories whose reference level has no cell."""
    cells: NDArray[np.intp]
    """The keys of those that have features, rising. Without categories there is one."""

    @cached_property
    def categories(self) -> list[Category]:
        return [variable for variable in self.variables if isinstance(variable, Category)]

    @cached_property
    def curves(self) -> list[Curve]:
        return [variable for variable in self.variables if isinstance(variable, Curve)]

    @cached_property
    def sizes(self) -> list[int]:
        return [len(category.levels.names) for category in self.categories]

    @cached_property
    def width(self) -> int:
        return len(self.cells) * math.prod(curve.width for curve in self.curves)

    @cached_property
    def _cell_of_key(self) -> NDArray[np.int32]:
        """Counted from 1, because zeros that are never written take no memory."""
        table = np.zeros(math.prod(self.sizes), np.int32)
        table[self.cells] = np.arange(1, len(self.cells) + 1)
        return table

    def cell_of(self, values: Mapping[Variable, NDArray[Any]]) -> NDArray[np.int32]:
        codes = [values[category] for category in self.categories]
        cells = self._cell_of_key.take(cell_keys(codes, self.sizes), mode="clip") - 1
        for column in codes:
            cells[column == NO_LEVEL] = NO_LEVEL
        return cells

    @np.errstate(over="ignore", invalid="ignore")
    def products(self, values: Mapping[Variable, NDArray[Any]]) -> Floats:
        """Columns × rows."""
        products = values[self.curves[0]]
        for curve in self.curves[1:]:
            products = (values[curve][:, None] * products).reshape(-1, products.shape[1])
        if not -MAX_FEATURE_VALUE <= products.min() <= products.max() <= MAX_FEATURE_VALUE:
            raise UndefinedError(
                int((np.abs(products) <= MAX_FEATURE_VALUE).all(axis=0).argmin()),
                f"the formula's {quoted(self.term)} is beyond ±{MAX_FEATURE_VALUE:g}; rescale its columns",
            )
        return products

    def cell_names(self, cells: slice = slice(None)) -> list[tuple[str, ...]]:
        """For each cell, its level of each category."""
        codes = cell_codes(self.cells[cells], self.sizes) if self.sizes else ()
        pairs = zip(self.categories, codes, strict=True)
        levels = [[category.levels.names[code] for code in own.tolist()] for category, own in pairs]
        return list(zip(*levels, strict=True)) or [()]

    def names(self) -> list[str]:
        """As statsmodels has them."""
        openings = [f"{one.name}[{'T.' * (one in self.contrasts)}" for one in self.categories]
        cells = [[f"{a}{b}]" for a, b in zip(openings, cell, strict=True)] for cell in self.cell_names()]
        columns = product(*(curve.names() for curve in self.curves[::-1]))
        order = list(map([*self.categories, *self.curves[::-1]].index, self.variables))
        return [":".join(map([*cell, *column].__getitem__, order)) for column in columns for cell in cells]


@dataclass(frozen=True, eq=False)
class Design:
    formula: str
    blocks: list[FeatureBlock]
    offsets: list[Curve]
    has_references: bool
    """Whether levels are contrasts with a reference level. A level that training never saw counts as that."""
    ranges: dict[str, tuple[float, float]]
    """Of each column of numbers in training."""

    @cached_property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for block in self.blocks for variable in block.variables))

    @cached_property
    def spans(self) -> list[tuple[FeatureBlock, range]]:
        """Each block with the positions of its features."""
        ends = accumulate(block.width for block in self.blocks)
        return [(block, range(end - block.width, end)) for block, end in zip(self.blocks, ends, strict=True)]

    @cached_property
    def width(self) -> int:
        return sum(block.width for block in self.blocks)

    def feature_names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names()]

    @property
    def code_spans(self) -> list[range]:
        """The features of each column of codes."""
        coded = [(len(block.cells), span) for block, span in self.spans if block.categories]
        return [range(start, start + count) for count, span in coded for start in span[::count]]

    @property
    def curve_spans(self) -> list[range]:
        """For each curve of several columns, its features in each cell."""
        wide = [(len(block.cells), span) for block, span in self.spans if len(span) > len(block.cells)]
        return [span[cell::count] for count, span in wide for cell in range(count)]

    @property
    def cells_per_row(self) -> int:
        return sum(block.width // len(block.cells) for block in self.blocks)

    def declared_order(self) -> list[int]:
        """All features, with each column's levels as its file declares them."""
        order: list[int] = []
        for block, span in self.spans:
            codes = cell_codes(block.cells, block.sizes) if block.sizes else ()
            orders = (category.levels.order for category in block.categories)
            ranks = [np.argsort(own)[each] if own else each for own, each in zip(orders, codes, strict=True)]
            cells = np.lexsort(ranks).tolist() if ranks else [0]
            order += [start + cell for start in span[:: len(cells)] for cell in cells]
        return order

    @classmethod
    def of_columns(cls, names: Sequence[str], texts: Mapping[str, Levels]) -> "Design":
        """What a model has without a formula: a term for each column, with all its levels."""
        blocks = [
            FeatureBlock(name, (Category(name, name, texts[name]),), (), np.arange(len(texts[name].names)))
            if name in texts
            else FeatureBlock(name, (Curve(name, name),), (), np.zeros(1, np.intp))
            for name in names
        ]
        return cls(".", blocks, [], False, {})

    def note(self) -> Note:
        widths = Counter[str]()
        for block in self.blocks:
            widths[block.term] += block.width
        terms = [term + f" ({width:,} features)" * (width > 1) for term, width in widths.items()]
        terms += [offset.name for offset in self.offsets]
        return Note(f"terms: {printable(joined(terms[:20], len(terms))) or 'only the intercept'}")

    def values_of(self, variable: Variable, columns: Columns) -> NDArray[Any]:
        if isinstance(variable, Curve):
            return variable.values(columns)
        codes = variable.codes(columns)
        if self.has_references and variable.numbers is not None:  # the reader of text has done this
            return np.where(codes == NO_LEVEL, variable.levels.reference, codes)
        return codes

    def expand(self, columns: Columns, rows: int) -> Matrix:
        """`columns` have no missing numbers. The cells of a block become one column of codes."""
        values = {variable: self.values_of(variable, columns) for variable in self.variables}
        places = [at for block, span in self.spans if not block.categories for at in span]
        numbers, filled, texts = np.empty((len(places), rows)), 0, []
        for block, span in self.spans:
            if block.categories:
                cells, count = block.cell_of(values), len(block.cells)
                factors = block.products(values) if block.curves else [None]
                for start, own in zip(span[::count], factors, strict=True):
                    texts.append(Codes.of(cells, range(start, start + count), own))
            else:
                numbers[filled : filled + block.width] = block.products(values)
                filled += block.width
        if not texts:
            return numbers.T
        return CodedMatrix(numbers.T, np.array(places, np.intp), tuple(texts), self.width)

    def offset(self, columns: Columns, given: Floats | None) -> Floats | None:
        """The formula's offsets, added to those that the rows have already."""
        for curve in self.offsets:
            given = curve.values(columns)[0] + (0.0 if given is None else given)
        return given

    def novelties(self, columns: Columns) -> Iterator[tuple[str, int]]:
        """What training never saw, and in how many of these rows. New levels of text are not among it."""
        for variable in self.variables:
            name = quoted(variable.name)
            if variable.bounds:
                x, (lower, upper) = evaluate(variable.argument, columns, variable.name), variable.bounds
                note = f"{name} is known from {lower:g} to {upper:g}, so its nearer end was used"
                yield note, int(np.count_nonzero((x < lower) | (x > upper)))
            elif isinstance(variable, Category) and variable.numbers is not None:
                yield f"{name} has a level that training never saw", int((variable.codes(columns) < 0).sum())
        for block in self.blocks:
            if len(block.categories) > 1:
                values: dict[Variable, Any] = {c: self.values_of(c, columns) for c in block.categories}
                is_new = block.cell_of(values) == NO_LEVEL
                for category in block.categories:
                    skipped = category.levels.reference if category in block.contrasts else NO_LEVEL
                    is_new &= values[category] != skipped
                note = f"{quoted(block.term)} adds nothing for a combination that training never saw"
                yield note, int(is_new.sum())

    def to_json(self) -> dict[str, Any]:
        index = {variable: at for at, variable in enumerate(self.variables)}
        blocks = [
            {
                "term": block.term,
                "variables": [index[variable] for variable in block.variables],
                "contrasts": [index[variable] for variable in block.contrasts],
                "cells": block.cells.tolist(),
            }
            for block in self.blocks
        ]
        return {
            "formula": self.formula,
            "has_references": self.has_references,
            "variables": list(map(variable_to_json, self.variables)),
            "blocks": blocks,
            "offsets": list(map(variable_to_json, self.offsets)),
            "ranges": {name: list(ends) for name, ends in self.ranges.items()},
        }

    @classmethod
    def from_json(cls, stored: Any, numbers: Sequence[str], texts: Mapping[str, Levels]) -> "Design":
        """Given the model's columns. Raises KeyError, TypeError or ValueError for what was not so written."""
        variables = dict(enumerate(variable_from_json(entry, texts) for entry in stored["variables"]))
        offsets = [variable_from_json(entry, {}) for entry in stored["offsets"]]
        computed = [v for v in (*variables.values(), *offsets) if isinstance(v, Curve) or not v.is_text]
        if not {name for variable in computed for name in columns_in(variable.argument)} <= set(numbers):
            raise ValueError("its formula calculates with a column that holds no numbers")
        blocks = []
        for entry in stored["blocks"]:
            used, contrasts = (tuple(variables[at] for at in entry[k]) for k in ("variables", "contrasts"))
            blocks.append(
                block := FeatureBlock(str(entry["term"]), used, contrasts, np.array(entry["cells"], np.intp))
            )
            keys = math.prod(block.sizes)
            are_rising = block.cells.ndim == 1 and (np.diff(block.cells, prepend=-1, append=keys) > 0).all()
            if not (used and are_rising and block.width and max(keys, block.width) <= limits.MAX_FEATURES):
                raise ValueError(f"the cells of {block.term!r} do not fit its levels")
        ranges = {name: tuple(map(float, stored["ranges"][name])) for name in numbers}
        ends = {name: (lower, upper) for name, (lower, upper) in ranges.items()}
        curves = [offset for offset in offsets if isinstance(offset, Curve)]
        return cls(str(stored["formula"]), blocks, curves, bool(stored["has_references"]), ends)
