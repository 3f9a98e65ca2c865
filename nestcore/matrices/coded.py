"""Rows of a table with text columns: a dense block of numbers, and a small integer for each cell of text.

The matrix is that of one-hot encoding, which is never formed. Xθ looks each code's coefficient up, and Xᵀr
adds each row's value to its code's sum. So the work grows with the cells, and not with the levels.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.matrices.base import CoarseSpace, DesignMatrix, Floats, Matrix, Positions, Rows
from nestcore.matrices.dense import DenseMatrix, dense_gram_cost
from nestcore.matrices.sparse import SparseMatrix, sparse_view

_MOST_COMBINATIONS = 1024
_ROWS_PER_COMBINATION = 8


def code_type(levels: int) -> np.dtype[Any]:
    return np.dtype("u1" if levels <= 2**8 else "<u2" if levels <= 2**16 else "<u4")


@dataclass(frozen=True, slots=True, eq=False)
class Codes:
    """One text column. In each row, the feature `features[code]` is 1 and the column's others are 0."""

    codes: NDArray[Any]
    features: range
    factors: NDArray[Any] | None = None
    """Takes the place of each row's 1. It is 0 or False in a row that has none of the features."""

    @classmethod
    def of(cls, codes: NDArray[Any], features: range, factors: NDArray[Any] | None = None) -> "Codes":
        """From integers of any type. A negative one stands for none of the features."""
        if codes.dtype.kind == "i" and codes.min(initial=0) < 0:
            factors = codes >= 0 if factors is None else factors * (codes >= 0)
            codes = np.maximum(codes, 0)
        return cls(np.ascontiguousarray(codes, code_type(len(features))), features, factors)

    @property
    def span(self) -> slice:
        return slice(self.features.start, self.features.stop)

    @property
    def values(self) -> NDArray[Any]:
        return np.ones(len(self.codes), np.bool_) if self.factors is None else self.factors

    def positions(self) -> Positions:
        """Each row's feature."""
        return np.asarray(np.add(self.codes, self.features.start, dtype=np.intp))

    def scaled(self, values: Floats) -> Floats:
        return values if self.factors is None else values * self.factors

    def take(self, rows: Rows) -> "Codes":
        return Codes(self.codes[rows], self.features, None if self.factors is None else self.factors[rows])


class _Bundle:
    """Text columns with so few levels that one code can stand for each combination of them.

    That saves a pass for each but one. It also spreads the additions, which wait for each other when many
    rows in a run go to one sum.
    """

    def __init__(self, texts: list[Codes]) -> None:
        self._texts, self._shape = texts, [len(text.features) for text in texts]
        codes = texts[0].codes
        for text in texts[1:]:
            codes = np.multiply(codes, len(text.features), dtype=np.uint16)
            codes += text.codes
        self._codes = codes.astype(np.intp)

    def times(self, coef: Floats) -> Floats:
        first, *others = self._texts
        table = coef[first.span]
        for text in others:
            table = (table[:, None] + coef[text.span]).reshape(-1, *coef.shape[1:])
        # Codes are checked where they enter the process, and this mode is the fastest.
        return first.scaled(table.take(self._codes, axis=0, mode="wrap").T).T

    def add_product(self, values: Floats, total: Floats) -> None:
        """Here values are always outputs × rows, and the total is outputs × features."""
        first, *others = self._texts
        sums = np.zeros((len(values), math.prod(self._shape))) if others else total[:, first.span]
        for own, target in zip(first.scaled(values), sums, strict=True):
            np.add.at(target, self._codes, own)
        for text in self._texts if others else ():
            sums = sums.reshape(len(values), len(text.features), -1)
            total[:, text.span] += sums.sum(axis=2)
            sums = sums.sum(axis=1)


def _bundles(texts: Sequence[Codes], rows: int) -> Iterator[_Bundle]:
    most = min(_MOST_COMBINATIONS, rows // _ROWS_PER_COMBINATION)
    bundle: list[Codes] = []
    for text in sorted(texts, key=lambda text: len(text.features)):
        if text.factors is not None:
            yield _Bundle([text])
            continue
        if bundle and math.prod(len(each.features) for each in (*bundle, text)) > most:
            yield _Bundle(bundle)
            bundle = []
        bundle.append(text)
    if bundle:
        yield _Bundle(bundle)


@dataclass(frozen=True, slots=True, eq=False)
class CodedMatrix(DesignMatrix):
    """It also answers to `@`, `[rows]` and `shape`, as NumPy's and SciPy's matrices do."""

    numbers: Floats
    """Rows × numeric columns."""
    number_features: Positions
    """The feature that each of those is."""
    texts: tuple[Codes, ...]
    width: int

    @classmethod
    def side_by_side(
        cls, numbers: Floats, codes: Sequence[NDArray[Any]], levels: Sequence[int]
    ) -> "CodedMatrix":
        """The numbers come first, and then the levels of each text column."""
        texts, width = [], numbers.shape[1]
        for column, count in zip(codes, levels, strict=True):
            texts.append(Codes.of(column, range(width, width + count)))
            width += count
        return cls(numbers, np.arange(numbers.shape[1]), tuple(texts), width)

    @property
    def features(self) -> "CodedMatrix":
        return self

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.numbers), self.width

    @property
    def cells_per_row(self) -> int:
        return len(self.number_features) + len(self.texts)

    @property
    def size(self) -> int:
        return len(self.numbers) * self.cells_per_row

    @property
    def nbytes(self) -> int:
        arrays = [self.numbers, *(array for text in self.texts for array in (text.codes, text.factors))]
        return sum(array.nbytes for array in arrays if array is not None)

    def __matmul__(self, coef: Floats) -> Floats:
        return self.times(np.ascontiguousarray(coef, np.float64)).T

    def __getitem__(self, rows: Any) -> "CodedMatrix":
        return self.take(rows)

    def times(self, coef: Floats) -> Floats:
        products = self.numbers @ coef[self.number_features]
        for bundle in _bundles(self.texts, len(products)):
            products += bundle.times(coef)
        return np.ascontiguousarray(products.T)

    def add_product(self, values: Floats, total: Floats) -> None:
        total[self.number_features] += (values @ self.numbers).T
        for bundle in _bundles(self.texts, len(self.numbers)):
            bundle.add_product(np.atleast_2d(values), np.atleast_2d(total.T))

    def add_squares(self, values: Floats, total: Floats) -> None:
        texts = tuple(
            text if text.factors is None else replace(text, factors=np.square(text.factors, dtype=np.float64))
            for text in self.texts
        )
        squares = replace(self, numbers=np.square(self.numbers, dtype=np.float64), texts=texts)
        squares.add_product(values, total)

    def add_gram(self, weights: Floats, half: Floats, coarse: CoarseSpace | None = None) -> None:
        matrix, width = self if coarse is None else self._coarsened(coarse), len(half)
        places = np.append(matrix.number_features, width - 1)
        among_numbers = np.zeros((len(places), len(places)))
        DenseMatrix(matrix.numbers).add_gram(weights, among_numbers)
        np.add.at(half, np.ix_(places, places), among_numbers)

        weighted, with_numbers = np.empty((len(places), len(weights))), np.zeros((len(places), width))
        weighted[-1] = weights
        np.multiply(matrix.numbers.T, weights, out=weighted[:-1])
        for bundle in _bundles(matrix.texts, len(weights)):
            bundle.add_product(weighted, with_numbers)
        np.add.at(half, places, with_numbers)

        flat, positions = half.reshape(-1), [text.positions() for text in matrix.texts]
        for index, text in enumerate(matrix.texts):
            own, starts = text.scaled(weights), positions[index] * width
            np.add.at(flat, starts + positions[index], text.scaled(own) / 2)
            for other, places in zip(matrix.texts[:index], positions, strict=False):
                np.add.at(flat, starts + places, other.scaled(own))

    def _coarsened(self, coarse: CoarseSpace) -> "CodedMatrix":
        """Its columns may share features, which only `add_gram` allows."""
        texts = []
        for text in self.texts:
            columns = coarse.columns[text.span].take(text.codes)
            last = int(columns.max(initial=0))
            first = max(0, int(columns.min(initial=last)))
            texts.append(Codes.of(columns - first, range(first, last + 1), text.factors))
        places = coarse.columns[self.number_features]
        return CodedMatrix(self.numbers[:, places >= 0], places[places >= 0], tuple(texts), coarse.width)

    def gram_cost(self, outputs: int) -> float:
        texts, numbers = len(self.texts), len(self.number_features)
        pairs = texts * (numbers + 1 + (texts + 1) / 2)
        return (1.5 * pairs + dense_gram_cost(numbers, 1)) * outputs * (outputs + 1) / 2

    def take(self, rows: Rows) -> "CodedMatrix":
        texts = tuple(text.take(rows) for text in self.texts)
        return CodedMatrix(self.numbers[rows], self.number_features, texts, self.width)

    def followed_by(self, others: Sequence["CodedMatrix"]) -> "CodedMatrix":
        matrices, texts = [self, *others], []
        for parts in zip(*(matrix.texts for matrix in matrices), strict=True):
            is_plain = all(part.factors is None for part in parts)
            factors = None if is_plain else np.concatenate([part.values for part in parts])
            texts.append(Codes(np.concatenate([part.codes for part in parts]), parts[0].features, factors))
        return replace(self, numbers=np.concatenate([each.numbers for each in matrices]), texts=tuple(texts))

    def columns(self, positions: Positions) -> Floats:
        found = np.zeros((len(self.numbers), len(positions)), order="F")
        _, own, wanted = np.intersect1d(self.number_features, positions, True, return_indices=True)
        found[:, wanted] = self.numbers[:, own]
        for index, position in enumerate(positions.tolist()):
            for text in self.texts:
                if position in text.features:
                    found[:, index] += (text.codes == position - text.features.start) * text.values
        return found

    def with_columns(self, positions: Positions, values: Floats) -> "CodedMatrix":
        """A level that is replaced becomes a number."""
        kept, texts = ~np.isin(self.number_features, positions), []
        numbers = np.concatenate([self.numbers.T[kept], values.T]).T
        for text in self.texts:
            if gone := [position for position in positions.tolist() if position in text.features]:
                text = replace(text, factors=text.values * ~np.isin(text.positions(), gone))
            texts.append(text)
        return CodedMatrix(
            numbers, np.append(self.number_features[kept], positions), tuple(texts), self.width
        )

    def toarray(self) -> Floats:
        array, rows = np.zeros(self.shape, order="F"), np.arange(len(self.numbers))
        for text in self.texts:
            array[rows, text.positions()] = text.values
        array[:, self.number_features] = self.numbers
        return array

    def tocsr(self) -> Matrix:
        """Without zeros, and with the entries of a row in the order of their features."""
        starts = [*self.number_features.tolist(), *(text.features.start for text in self.texts)]
        slots = np.argsort(np.argsort(starts))
        values = np.empty((len(self.numbers), len(slots)))
        indices = np.empty(values.shape, np.int32)
        numeric = slots[: len(self.number_features)]
        values[:, numeric], indices[:, numeric] = self.numbers, self.number_features
        for slot, text in zip(slots[len(numeric) :], self.texts, strict=True):
            values[:, slot], indices[:, slot] = text.values, text.positions()
        stored = values != 0
        offsets = np.concatenate([[0], stored.sum(axis=1).cumsum()]).astype(np.int32)
        return sparse_view(values[stored], indices[stored], offsets, self.width)

    @property
    def is_mostly_zeros(self) -> bool:
        """Whether releases without codes hold these rows as a sparse matrix. Their checksums depend on it."""
        return self.width > max(32, 4 * self.cells_per_row)

    def one_hot(self) -> DesignMatrix:
        """As releases without codes hold these rows."""
        return SparseMatrix(self.tocsr()) if self.is_mostly_zeros else DenseMatrix(self.toarray())
