"""The answer to each query, computed directly over all rows by code that shares nothing with the workers'.

An answer comes in parts, each with the norm that it would have if no row's term cancelled another's. Rounding
errors are proportional to that norm, whereas a gradient's own norm goes to zero at the optimum.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nestcore.batch import Batch, Floats, Matrix
from nestcore.chunks import without_codes
from nestcore.messages import GRADIENT, Query
from nestgrad.chaos.terms import Terms, Textbook

_SCORE_SHARE = 0.05
"""A score is rounded too, in proportion to its own uncancelled size. So much of that size is allowed for."""


class ScaledSums(NamedTuple):
    values: Floats
    scale: float


@dataclass(frozen=True)
class _Point:
    """The rows at one θ, as one query sees them."""

    columns: Matrix
    magnitudes: Matrix
    weights: Floats
    terms: Terms
    blur: Floats
    """For each row, the part of its scores' rounding that is allowed for."""

    def weighted(self, values: Floats) -> Floats:
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return np.where(weights, weights * values, 0.0)

    def sampled(self, share: float) -> "_Point":
        turns = np.arange(len(self.weights)) * ((5**0.5 - 1) / 2)
        return replace(self, weights=self.weights * (turns % 1 < share))

    def gradient(self) -> ScaledSums:
        terms, slopes = self.terms, self.weighted(self.terms.slopes)
        slope_sizes = abs(slopes) + self.weighted(terms.curvatures) * self.blur[:, None]
        loss_size = self.weighted(terms.loss_sizes).sum() + abs(slopes).sum(axis=1) @ self.blur
        values = np.append(self.columns.T @ slopes, self.weighted(terms.losses).sum())
        return ScaledSums(values, norm(np.append(self.magnitudes.T @ slope_sizes, loss_size)))

    def scores(self) -> tuple[Matrix, Matrix]:
        """Each row's own gradient, rows × entries of θ, and its uncancelled size."""
        slopes = self.weighted(self.terms.slopes)
        sizes = abs(slopes) + abs(self.weighted(self.terms.curvatures)) * self.blur[:, None]
        by_output = np.arange(self.columns.shape[1] * slopes.shape[1]).reshape(slopes.shape[1], -1).T.ravel()
        values, magnitudes = (
            sparse.hstack([sparse.csr_array(matrix * own[:, None]) for own in factors.T], "csr")[:, by_output]
            for matrix, factors in ((self.columns, slopes), (self.magnitudes, sizes))
        )
        return values, magnitudes

    def curvature_sum(
        self, values: Floats, left: Matrix, left_sizes: Matrix, value_sizes: Floats
    ) -> ScaledSums:
        """leftᵀ·values, where the values have a curvature for a factor."""
        return ScaledSums(
            np.ravel(left.T @ values), norm(left_sizes.T @ (value_sizes * (1 + self.blur[:, None])))
        )

    def hessian_parts(self) -> list[ScaledSums]:
        curvatures, shares = self.weighted(self.terms.curvatures), self.terms.shares
        width, outputs = self.columns.shape[1], curvatures.shape[1]
        hessian = np.zeros((width, outputs, width, outputs))
        for one, other in zip(*np.tril_indices(outputs), strict=True):
            factors = curvatures[:, one]
            if shares is not None and one != other:
                factors = -self.weighted(shares[:, one] * shares[:, other])
            block = self.columns.T @ (self.columns * factors[:, None])
            hessian[:, one, :, other] = hessian[:, other, :, one] = (
                block.toarray() if sparse.issparse(block) else block
            )
        counted = np.column_stack([curvatures.any(axis=1), self.weights > 0]).astype(float)
        squares, square_sizes = (matrix * matrix for matrix in (self.columns, self.magnitudes))
        trace = np.sum(square_sizes.T @ (curvatures * (1 + self.blur[:, None])))  # which bounds the norm
        return [
            ScaledSums(np.ravel((squares.T @ counted).T), norm(square_sizes.T @ counted)),
            ScaledSums(hessian.reshape(width * outputs, -1)[np.tril_indices(width * outputs)], float(trace)),
        ]

    def changes(self, direction: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """How the scores change along a direction, and how the slopes do, with their uncancelled sizes."""
        changes, sizes = self.columns @ direction, self.magnitudes @ abs(direction)
        curvatures, shares = self.weighted(self.terms.curvatures), self.terms.shares
        if shares is None:
            return changes, sizes, curvatures * changes, curvatures * sizes
        changes = changes - np.take_along_axis(changes, shares.argmax(axis=1)[:, None], axis=1)
        sizes = sizes + sizes.max(axis=1, keepdims=True)
        centred = changes - (shares * changes).sum(axis=1, keepdims=True)
        return changes, sizes, self.weighted(shares * centred), curvatures * sizes


class Reference:
    def __init__(
        self, batches: Iterable[Batch], features: int, classes: int, textbook: Textbook | None = None
    ) -> None:
        """By default the loss is the log loss."""
        parts = list(map(without_codes, batches))

        def joined(name: str, usual: float) -> NDArray[Any]:
            found = [(getattr(batch, name), batch.rows) for batch in parts]
            return np.concatenate([np.full(rows, usual) if one is None else one for one, rows in found])

        self._labels, self._folds = joined("labels", 0), joined("folds", 0)
        self._weights, self._offsets = joined("weights", 1.0), joined("offsets", 0.0)
        ones = np.ones((len(self._labels), 1))
        if any(batch.is_sparse for batch in parts):
            stacked = sparse.vstack([sparse.csr_array(batch.features) for batch in parts])
            self._columns = sparse.hstack([stacked, sparse.csr_array(ones)], format="csr")
        else:
            self._columns = np.hstack([np.vstack([batch.features for batch in parts]), ones])
        self.textbook, self._clusters = textbook or Textbook(), joined("clusters", 0)
        self._basis: tuple[list[bytes], Matrix, Matrix] | None = None
        self.shape = features + 1, classes if classes > 2 else 1
        self.parameters = self.shape[0] * self.shape[1]
        self.total_weight = float(self._weights.sum())

    def answer(self, theta: Floats, query: Query = GRADIENT) -> list[ScaledSums]:
        """Raises KeyError or ValueError for a query that it does not know, or that does not fit the data."""
        with np.errstate(all="ignore"):
            return _QUERIES[query.kind](self, theta.reshape(self.shape), query)

    def mean_squares(self) -> tuple[Floats, Floats]:
        """Each column's weighted mean, and that of its square. The last column is the intercept's."""
        shares = self._weights / self.total_weight
        return self._columns.T @ shares, (self._columns * self._columns).T @ shares

    def _point(
        self, theta: Floats, query: Query, terms: Callable[[Floats, Any], Terms] | None = None
    ) -> _Point:
        columns, magnitudes = self._in_basis(query)
        weights = self._weights * ~np.isin(self._folds, query.options.get("without_fold", ()))
        scores = columns @ theta + self._offsets[:, None]
        blur = _SCORE_SHARE * ((magnitudes @ abs(theta)).max(axis=1) + abs(self._offsets))
        return _Point(
            columns, magnitudes, weights, (terms or self._textbook(query).terms)(scores, self._labels), blur
        )

    def _textbook(self, query: Query) -> Textbook:
        return replace(self.textbook, **query.options.get("parameters", {}))

    def _in_basis(self, query: Query) -> tuple[Matrix, Matrix]:
        arrays = [
            np.ravel(query.arrays.get(name, ())) for name in ("centred", "centres", "mixed", "mixtures")
        ]
        key = [array.tobytes() for array in arrays]
        if self._basis is None or self._basis[0] != key:
            (centred, centres, mixed, mixtures), width = arrays, self.shape[0]
            centring, mixing = (sparse.eye_array(width, format="lil") for _ in range(2))
            centring[-1, centred.astype(int)] = -centres
            mixing[:, mixed.astype(int)] = mixtures.reshape(width, len(mixed))
            columns = self._columns @ centring.tocsr()
            self._basis = key, columns @ mixing.tocsr(), abs(columns) @ abs(mixing.tocsr())
        return self._basis[1:]

    def _gradient(self, theta: Floats, query: Query) -> list[ScaledSums]:
        return [self._point(theta, query).gradient()]

    def _hessian(self, theta: Floats, query: Query) -> list[ScaledSums]:
        point = self._point(theta, query)
        return [point.gradient(), *point.sampled(query.options.get("sample", 1)).hessian_parts()]

    def _coarse(self, theta: Floats, query: Query) -> list[ScaledSums]:
        point, width = self._point(theta, query), query.options["width"]
        curvatures, shares = point.weighted(point.terms.curvatures), point.terms.shares
        classes = np.zeros((1, 1)) if shares is None else -point.weighted(shares).T @ shares
        np.fill_diagonal(classes, curvatures.sum(axis=0))
        traces = curvatures.sum(axis=1, keepdims=True)
        blurred = traces * (1 + point.blur[:, None])
        places = np.append(query.arrays.get("coarse", range(width - 1)), width - 1).astype(int)
        pooling = sparse.csr_array((np.ones(len(places)), (range(len(places)), places)), (len(places), width))
        pooled, sizes = point.columns @ pooling, point.magnitudes @ pooling
        gram = sparse.csr_array(pooled.T @ (pooled * traces)).toarray()
        return [
            point.gradient(),
            ScaledSums(classes[np.tril_indices(len(classes))], float(blurred.sum())),
            point.curvature_sum(traces, point.columns**2, point.magnitudes**2, traces),
            ScaledSums(gram[np.tril_indices(width)], float(np.sum((sizes * sizes).T @ blurred))),
        ]

    def _diagonal(self, theta: Floats, query: Query) -> list[ScaledSums]:
        point = self._point(theta, query)
        curvatures, columns, sizes = point.weighted(point.terms.curvatures), point.columns, point.magnitudes
        if query.options["power"] == 2:
            columns, sizes = columns * columns, sizes * sizes
        return [point.curvature_sum(curvatures, columns, sizes, curvatures)]

    def _product(self, theta: Floats, query: Query) -> list[ScaledSums]:
        point = self._point(theta, query)
        changes, sizes, slopes, slope_sizes = point.changes(query.arrays["direction"].reshape(self.shape))
        curved = point.weighted(point.terms.curvatures) > 0
        moved = np.minimum(abs(changes[curved]), 1e20)
        return [
            point.curvature_sum(slopes, point.columns, point.magnitudes, slope_sizes),
            ScaledSums(np.array([np.sum(moved**8)]), float(np.sum(8 * moved**7 * sizes[curved]))),
        ]

    def _fits(self, theta: Floats, query: Query) -> list[ScaledSums]:
        fits, share, parts = query.options["fits"], query.options.get("sample", 0), []
        thetas, *members = (
            query.arrays[name].reshape(fits, -1) for name in ("thetas", "training", "held_out")
        )
        points = [self._point(own.reshape(self.shape), query) for own in thetas]
        curved = points
        if 0 < share < 1 and self.shape[1] == 1 and members[0].shape[1] <= 2 * fits:
            # Then each row counts with the least curvature that any of the fits gives it.
            least = np.min([point.terms.curvatures for point in points], axis=0)
            curved = [replace(point, terms=replace(point.terms, curvatures=least)) for point in points]
        for point, for_hessian, *sets in zip(points, curved, *members, strict=True):
            training, held_out = (replace(point, weights=point.weights * one[self._folds]) for one in sets)
            totals, tested = np.array([training.weights.sum(), held_out.weights.sum()]), held_out.gradient()
            parts.append(training.gradient())
            if share:
                parts += replace(for_hessian, weights=training.weights).sampled(share).hessian_parts()
            parts += [ScaledSums(tested.values[-1:], tested.scale), ScaledSums(totals, norm(totals))]
        return parts

    def _information(self, theta: Floats, query: Query) -> list[ScaledSums]:
        terms = self._textbook(query).informative
        if query.options["design"]:
            theta, terms = np.zeros((len(theta), 1)), Textbook("gaussian").terms
        point = self._point(theta, query, terms)
        if "directions" not in query.arrays:
            return [point.gradient(), *point.hessian_parts()]
        directions = np.moveaxis(query.arrays["directions"].reshape(*theta.shape, -1), 2, 0)
        changes, sizes, slopes, slope_sizes = (
            np.stack(arrays, axis=2) for arrays in zip(*map(point.changes, directions), strict=True)
        )
        by_row, sizes_by_row = (array.reshape(len(array), -1) for array in (slopes, slope_sizes))
        blurred = sizes * (1 + point.blur[:, None, None])
        by_output = (0, 1), (0, 1)
        return [
            point.curvature_sum(by_row, point.columns, point.magnitudes, sizes_by_row),
            ScaledSums(
                np.tensordot(changes, slopes, by_output).ravel(),
                norm(np.tensordot(blurred, slope_sizes, by_output)),
            ),
        ]

    def _sandwich(self, theta: Floats, query: Query) -> list[ScaledSums]:
        point = self._point(theta, query, self._textbook(query).observed)
        if query.options["part"] == "meat":
            (left, left_sizes) = (right, right_sizes) = point.scores()
        else:
            curvatures = point.weighted(point.terms.curvatures)
            left, left_sizes = point.columns, point.magnitudes
            right, right_sizes = left * curvatures, left_sizes * (abs(curvatures) * (1 + point.blur[:, None]))
        if "directions" not in query.arrays:
            return [_product(left, right, left_sizes, right_sizes)]
        along = query.arrays["directions"].reshape(theta.size, -1)
        right, right_sizes = right @ along, right_sizes @ abs(along)
        return [
            _product(left, right, left_sizes, right_sizes),
            _product(left @ along, right, left_sizes @ abs(along), right_sizes),
        ]

    def _cluster_sums(self, theta: Floats, query: Query) -> list[ScaledSums]:
        (scores, sizes), places = self._point(theta, query).scores(), self._clusters - query.options["first"]
        rows = np.flatnonzero((places >= 0) & (places < query.options["count"]) & (self._weights > 0))
        members = sparse.csr_array(
            (np.ones(len(rows)), (rows, places[rows])), (len(places), query.options["count"])
        )
        along = query.arrays.get("directions", np.zeros(0)).reshape(theta.size, -1)
        ones = np.ones((len(places), 1))
        scores, sizes = (
            sparse.hstack([one, one @ way, ones]) for one, way in ((scores, along), (sizes, abs(along)))
        )
        return [_product(members, scores, members, sizes)]

    def _parameter(self, theta: Floats, query: Query) -> list[ScaledSums]:
        terms = self._textbook(query).theta_terms(
            self._columns @ theta + self._offsets[:, None], self._labels
        )
        terms = np.where(self._weights, terms * self._weights, 0.0)
        return [ScaledSums(terms.sum(axis=(0, 2)), float(abs(terms).sum()))]


def _product(left: Matrix, right: Matrix, left_sizes: Matrix, right_sizes: Matrix) -> ScaledSums:
    values, sizes = (sparse.csr_array(one).toarray() for one in (left.T @ right, left_sizes.T @ right_sizes))
    return ScaledSums(values.ravel(), norm(sizes))


_QUERIES: dict[str, Callable[[Reference, Floats, Query], list[ScaledSums]]] = {
    "gradient": Reference._gradient,
    "centred": Reference._gradient,
    "hessian": Reference._hessian,
    "sampled_hessian": Reference._hessian,
    "coarse": Reference._coarse,
    "diagonal": Reference._diagonal,
    "product": Reference._product,
    "folds": Reference._fits,
    "folds_hessian": Reference._fits,
    "information": Reference._information,
    "sandwich": Reference._sandwich,
    "clusters": Reference._cluster_sums,
    "parameter": Reference._parameter,
}


def norm(array: Floats) -> float:
    """Euclidean, without the overflow that squaring would bring."""
    largest = float(np.abs(array).max())
    return largest * float(np.linalg.norm(array / largest)) if 0 < largest < np.inf else largest
