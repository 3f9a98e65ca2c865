"""Rows of a table with text columns: a dense block of numbers, and a small integer for each cell of text.

The matrix is that of one-hot encoding, which is never formed. Xθ looks each code's coefficient up, and Xᵀr
adds each row's value to its code's sum. So the work grows with the cells, and not with the levels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.matrices.base import CoarseSpace, DesignMatrix, Floats, Matrix, Positions, Rows
from nestcore.matrices.dense import DenseMatrix, dense_gram_cost
from nestcore.matrices.sparse import SparseMatrix, sparse_view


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
        return np.add(self.codes, self.features.start, dtype=np.intp)

    def scaled(self, values: Floats) -> Floats:
        return values if self.factors is None else values * self.factors

    def take(self, rows: Rows) -> "Codes":
        return Codes(self.codes[rows], self.features, None if self.factors is None else self.factors[rows])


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
        for text in self.texts:
            # Codes are checked where they enter the process, and this mode is the fastest.
            found = coef[text.span].take(text.codes, axis=0, mode="wrap")
            products += text.scaled(found.T).T
        return np.ascontiguousarray(products.T)

    def add_product(self, values: Floats, total: Floats) -> None:
        total[self.number_features] += (values @ self.numbers).T
        for text in self.texts:
            codes, sums = text.codes.astype(np.intp), total[text.span]
            for own, target in zip(np.atleast_2d(text.scaled(values)), np.atleast_2d(sums.T), strict=True):
                np.add.at(target, codes, own)

    def add_squares(self, values: Floats, total: Floats) -> None:
        texts = tuple(
            text if text.factors is None else replace(text, factors=np.square(text.factors, dtype=np.float64))
            for text in self.texts
        )
        squares = replace(self, numbers=np.square(self.numbers, dtype=np.float64), texts=texts)
        squares.add_product(values, total)

    def add_gram(self, weights: Floats, half: Floats, coarse: CoarseSpace | None = None) -> None:
        width, flat = len(half), half.reshape(-1)
        numbers, places = self.numbers, self.number_features
        if coarse is not None:
            kept = coarse.columns[places] >= 0
            numbers, places = numbers[:, kept], coarse.columns[places][kept]
        places = np.append(places, width - 1)
        among_numbers = np.zeros((len(places), len(places)))
        DenseMatrix(numbers).add_gram(weights, among_numbers)
        np.add.at(half, np.ix_(places, places), among_numbers)

        weighted = [*np.multiply(numbers.T, weights, order="C"), weights]
        earlier: list[tuple[Positions, Codes]] = []
        for positions, text in self._in_space(coarse):
            for place, values in zip(places.tolist(), weighted, strict=True):
                np.add.at(half[place], positions, text.scaled(values))
            own, starts = text.scaled(weights), positions * width
            np.add.at(flat, starts + positions, text.scaled(own) / 2)
            for other_positions, other in earlier:
                np.add.at(flat, starts + other_positions, other.scaled(own))
            earlier.append((positions, text))

    def _in_space(self, coarse: CoarseSpace | None) -> Iterator[tuple[Positions, Codes]]:
        """For each text column, the column of each row's entry, and what scales that entry."""
        for text in self.texts:
            positions = text.positions() if coarse is None else coarse.columns[text.span].take(text.codes)
            if coarse is not None and positions.min(initial=0) < 0:
                text = replace(text, factors=text.values * (positions >= 0))
                positions = np.maximum(positions, 0)
            yield positions, text

    def gram_cost(self, outputs: int) -> float:
        texts, numbers = len(self.texts), len(self.number_features)
        pairs = texts * (numbers + 1 + (texts + 1) / 2)
        return (2 * pairs + dense_gram_cost(numbers, 1)) * outputs * (outputs + 1) / 2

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
