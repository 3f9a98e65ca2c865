"""Whether two sums over the same rows differ by more than rounding, for any query.

Processors add in different orders, so honest sums differ in their last digits. Where the terms cancel, as in
the gradient of a perfect fit, those digits are all there is, and no share of the sum itself bounds the
difference. So the rounding is measured: the sum is taken again with θ, the query's arrays and the weights of
the rows each changed by about a thousand roundings. That moves every entry far more than rounding can, and
far less than any fault that matters.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from nestcore.batch import Batch, Floats
from nestcore.messages import Assign

WORKERS_SEED, REFEREE_SEEDS = 1, (2, 3, 4)
_LAST_DIGITS = 1e-10
"""The share of itself by which an entry may always differ."""
_PERTURBATION, _MARGIN = 2.0**-42, 100.0
_UNDERFLOW = 1e-290


def perturbed(assign: Assign, batches: Sequence[Batch]) -> tuple[Assign, list[Batch]]:
    """The inputs of a sum after the changes that `assign.perturbation` seeds."""
    assert assign.theta is not None
    rng = np.random.default_rng(assign.perturbation)

    def changed(array: Floats) -> Floats:
        return array * (1 + _PERTURBATION * rng.standard_normal(array.shape))

    # Whole numbers are positions or masks. Centres are subtracted alike everywhere, and may be huge.
    arrays = {
        name: array if name == "centres" or not (array % 1).any() else changed(array)
        for name, array in sorted(assign.query.arrays.items())
    }
    rows = []
    for batch in batches:
        weights, offsets = np.ones(batch.rows) if batch.weights is None else batch.weights, batch.offsets
        if assign.perturbation > WORKERS_SEED:
            # No relative change of a predictor near 0 shows the rounding in its exponential. This one would
            # hide faults where labels are tiny, so it serves only to spare workers, never to confirm sums.
            offsets = _PERTURBATION * rng.standard_normal(batch.rows) + (0.0 if offsets is None else offsets)
        rows.append(replace(batch, weights=changed(weights), offsets=offsets))
    return Assign(assign.round, changed(assign.theta), query=replace(assign.query, arrays=arrays)), rows


def rounding_bound(exact: Floats | None, perturbed_sums: Iterable[Floats | None]) -> Floats | None:
    """How far rounding may have moved each entry of `exact`. None if any of the sums overflowed."""
    if exact is None:
        return None
    moves = np.zeros_like(exact)
    for other in perturbed_sums:
        if other is None:
            return None
        np.maximum(moves, np.abs(other - exact), out=moves)
    return _MARGIN * moves


def agree(one: Floats | None, other: Floats | None, bound: Floats | float = 0.0) -> bool:
    """Entry by entry, since a column in small units counts as much as any. None is a sum that overflowed."""
    if one is None or other is None:
        return one is other
    if np.array_equal(one, other):  # as it mostly is on like machines
        return True
    return bool((np.abs(one - other) <= _LAST_DIGITS * np.abs(one) + (bound + _UNDERFLOW)).all())


def share_of_norm(share: float, *vectors: Floats | None) -> float:
    """A bound that is this share of the shortest vector's length, so that none of them can widen it."""
    if not share:
        return 0.0
    lengths = (np.hypot.reduce(vector) for vector in vectors if vector is not None)
    return share * float(min(lengths, default=0.0))
