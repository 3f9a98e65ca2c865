"""Robust covariances, B⁻¹MB⁻¹: the bread B is the observed Hessian, and the meat M is the scores' variance.

Both are carried into the basis in which the information matrix is the identity. That loses digits along a
direction whose terms nearly cancel, such as the difference of two timestamps, so the workers sum those
directions anew from the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.messages import Query
from nestcore.queries.sandwich import Part, clusters_query, sandwich_query

NUMBERS_PER_ROUND = 2**21
"""Of the clusters' sums, which makes an answer of 16 MB."""
_CANCELLING = 300.0
"""Terms that are this many times their sum cost a matrix of squares five of its digits."""


@dataclass(frozen=True)
class Sandwich:
    covariance_root: Floats
    """Times its own transpose it is the covariance, without any factor for small samples."""
    clusters: int
    """Those with any weight, or 0 if each row stands alone."""


def sandwich(
    ask: Callable[[Query], Floats], root: Floats, norms: Floats, ridge: Floats, outputs: int, clusters: int
) -> Sandwich:
    """`root` is that of the inverse of the information matrix plus `ridge`, whose diagonal is `norms`²."""
    weak = norms @ np.abs(root) > _CANCELLING
    if clusters:
        meat, clusters = _clustered_meat(ask, root, weak, clusters)
    else:
        meat = _summed(ask, "meat", root, weak | (outputs > 1))
    values, vectors = np.linalg.eigh(meat)
    meat_root = vectors * np.sqrt(np.maximum(values, 0.0))
    if outputs == 1:  # with several, the observed Hessian is the expected one
        bread = _summed(ask, "bread", root, weak) + root.T @ (ridge[:, None] * root)
        meat_root = np.linalg.solve(bread, meat_root)
    return Sandwich(root @ meat_root, clusters)


def _summed(ask: Callable[[Query], Floats], part: Part, root: Floats, weak: np.ndarray) -> Floats:
    size = len(root)
    matrix = np.zeros((size, size)) if weak.all() else ask(sandwich_query(part, size)).reshape(size, size)
    products = np.zeros((size, 0))
    if weak.any():
        products = ask(sandwich_query(part, size, np.ascontiguousarray(root[:, weak])))
    return _in_basis(root, weak, matrix, products.reshape(size + weak.sum(), -1 if weak.any() else 0))


def _clustered_meat(
    ask: Callable[[Query], Floats], root: Floats, weak: np.ndarray, clusters: int
) -> tuple[Floats, int]:
    size, directions = len(root), np.ascontiguousarray(root[:, weak])
    width = size + directions.shape[1]
    gram, with_weight, step = np.zeros((width, width)), 0, max(1, NUMBERS_PER_ROUND // (width + 1))
    for first in range(0, clusters, step):
        sums = ask(clusters_query(first, min(step, clusters - first), directions)).reshape(-1, width + 1)
        gram += sums[:, :-1].T @ sums[:, :-1]
        with_weight += int((sums[:, -1] > 0.5).sum())
    if with_weight < 2:
        raise InputError("all rows that have weight are in one cluster, and clustered errors need several")
    return _in_basis(root, weak, gram[:size, :size], gram[:, size:]), with_weight


def _in_basis(root: Floats, weak: np.ndarray, matrix: Floats, products: Floats) -> Floats:
    """rootᵀ·M·root, from M and from its products with the weak columns of `root`."""
    result: Floats = root.T @ matrix @ root
    result[:, weak] = root.T @ products[: len(root)]
    result[weak] = result[:, weak].T
    result[np.ix_(weak, weak)] = products[len(root) :]
    return result
