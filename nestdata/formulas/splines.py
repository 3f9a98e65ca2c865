"""Polynomials and splines. Each becomes a table of polynomial pieces, so that one loop evaluates them all,
with the same result on every machine, and one CASE expresses them in SQL."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats


@dataclass(frozen=True, eq=False)
class PolynomialBasis:
    """Column j at x is the sum over k of `coefficients[j, k, i]` × ((x − `origins[i]`) / `scale`)ᵏ,
    where piece i begins at `origins[i]`. The first piece also covers all below it."""

    origins: Floats
    scale: float
    coefficients: Floats

    def __call__(self, x: Floats) -> Floats:
        """Columns × rows."""
        pieces = self.origins[1:].searchsorted(x, "right")
        steps = (x - self.origins[pieces]) / self.scale
        values = np.empty((len(self.coefficients), len(x)))
        for column, powers in zip(values, self.coefficients, strict=True):
            powers[-1].take(pieces, out=column, mode="clip")
            for coefficients in powers[-2::-1]:
                column *= steps
                column += coefficients.take(pieces, mode="clip")
        return values

    def combined(self, weights: Floats) -> "PolynomialBasis":
        """With a column for each row of `weights`."""
        return replace(self, coefficients=np.tensordot(weights, self.coefficients, 1))

    def satisfying(self, constraints: Floats) -> "PolynomialBasis":
        """The combinations of columns that are orthogonal to each column of `constraints`."""
        return self.combined(np.linalg.qr(constraints, "complete")[0].T[constraints.shape[1] :])

    def derivative(self, x: float, order: int) -> Floats:
        """Of each column, by the scaled variable."""
        piece = self.origins[1:].searchsorted(x, "right")
        powers = np.polynomial.polynomial.polyder(self.coefficients[:, :, piece].T, order)
        return np.asarray(np.polynomial.polynomial.polyval((x - self.origins[piece]) / self.scale, powers))


def powers(degree: int) -> PolynomialBasis:
    return PolynomialBasis(np.zeros(1), 1.0, np.eye(degree + 1)[1:, :, None])


def orthogonal_polynomials(values: Floats, counts: NDArray[Any], degree: int, norm: float) -> PolynomialBasis:
    """By the three-term recurrence. Over the rows, each column's squares add up to `norm`."""
    origin = float(np.average(values, weights=counts))
    scale = float(np.abs(values - origin).max())
    x, table = (values - origin) / scale, np.eye(degree + 1)
    before, current, squares = np.zeros_like(x), np.ones_like(x), [float(counts.sum())]
    for k in range(degree):
        alpha = (counts * x * current**2).sum() / squares[k]
        beta = squares[k] / squares[k - 1] if k else 0.0
        before, current = current, (x - alpha) * current - beta * before
        table[k + 1] = np.roll(table[k], 1) - alpha * table[k] - beta * table[k - 1]
        squares.append((counts * current**2).sum())
    table *= np.sqrt(norm / np.array(squares))[:, None]
    return PolynomialBasis(np.array([origin]), scale, table[1:, :, None])


def b_splines(knots: Floats, degree: int, include_intercept: bool) -> PolynomialBasis:
    """By the recursion of Cox and de Boor. `knots` rise, may repeat, and include the two bounds."""
    origins, scale = np.unique(knots)[:-1], float(knots[-1] - knots[0])
    knots = np.pad(knots, degree, "edge")
    table = np.zeros((len(knots) - 1, degree + 1, len(origins)))
    table[:, 0] = (knots[:-1, None] <= origins) & (origins < knots[1:, None])
    for order in range(1, degree + 1):
        starts, spans = knots[:-order, None, None], (knots[order:] - knots[:-order])[:, None, None]
        times_rise = np.roll(table, 1, axis=1) * scale + table * (origins - starts)
        rising = times_rise / np.where(spans > 0, spans, math.inf)
        table = rising[:-1] + (table - rising)[1:]
    return PolynomialBasis(origins, scale, table[0 if include_intercept else 1 :])


def natural_splines(knots: Floats, include_intercept: bool) -> PolynomialBasis:
    """Cubic, and straight beyond the two bounds. The basis is that of R's ns()."""
    cubic, (lower, upper) = b_splines(knots, 3, include_intercept), knots[[0, -1]]
    inner = cubic.satisfying(np.column_stack([cubic.derivative(bound, 2) for bound in (lower, upper)]))
    lines = np.zeros((len(inner.coefficients), 4, 2))
    for order in (0, 1):
        lines[:, order] = np.column_stack([inner.derivative(bound, order) for bound in (lower, upper)])
    table = np.concatenate([lines[:, :, :1], inner.coefficients, lines[:, :, 1:]], axis=2)
    return PolynomialBasis(np.concatenate([[lower], inner.origins, [upper]]), inner.scale, table)


def cardinal_splines(knots: Floats) -> PolynomialBasis:
    """Natural splines of which each is 1 at its own knot and 0 at the others, as in patsy's cr()."""
    natural = natural_splines(knots, include_intercept=True)
    return natural.combined(np.asarray(np.linalg.inv(natural(knots)), np.float64))
