"""The distribution of a column, from which knots and edges are taken.

It counts every distinct value. Beyond `MOST_VALUES` of them it drops as few of their last bits as will do.
The result depends only on the values, and not on their order or on how they were split among readers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats

MOST_VALUES = 100_000


def _ordered(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """Makes the bits of floats sort as the floats do, and undoes that."""
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


@dataclass(frozen=True, eq=False)
class Histogram:
    keys: NDArray[np.int64]
    counts: NDArray[np.int64]
    dropped_bits: int
    lowest: float
    highest: float

    @classmethod
    def of(cls, values: Floats) -> "Histogram":
        values = np.sort(values + 0.0)  # −0 is 0
        keys, counts = _ordered(values.view(np.int64)), np.ones(len(values), np.int64)
        return cls._shortened(keys, counts, 0, float(values[0]), float(values[-1]))

    @classmethod
    def merged(cls, parts: Sequence["Histogram"]) -> "Histogram":
        bits = max(part.dropped_bits for part in parts)
        keys = np.concatenate([part.keys >> (bits - part.dropped_bits) for part in parts])
        order, counts = keys.argsort(kind="stable"), np.concatenate([part.counts for part in parts])
        extremes = min(part.lowest for part in parts), max(part.highest for part in parts)
        return cls._shortened(keys[order], counts[order], bits, *extremes)

    @classmethod
    def _shortened(
        cls, keys: NDArray[np.int64], counts: NDArray[np.int64], bits: int, lowest: float, highest: float
    ) -> "Histogram":
        # Two neighbours stay apart until the highest bit in which they differ is dropped.
        differences, more = (keys[1:] ^ keys[:-1]).view(np.uint64), 0
        if len(differences) >= MOST_VALUES:
            more = int(np.partition(differences, -MOST_VALUES)[-MOST_VALUES]).bit_length()
        starts = np.append(0, np.flatnonzero(differences >> np.uint64(more)) + 1)
        return cls(keys[starts] >> more, np.add.reduceat(counts, starts), bits + more, lowest, highest)

    @property
    def values(self) -> Floats:
        """Rising. Where bits were dropped, each is the middle of those that it stands for."""
        middles = _ordered((self.keys << self.dropped_bits) + (1 << self.dropped_bits) // 2)
        return np.clip(middles.view(np.float64), self.lowest, self.highest)


def inner_quantiles(values: Floats, counts: NDArray[Any], parts: int) -> Floats:
    """Those that split the rows into equal parts, interpolated as NumPy and R do by default."""
    ends = counts.cumsum()
    ranks = np.arange(1, parts) * (ends[-1] - 1) / parts
    below, above = (values[ends.searchsorted(rank, "right")] for rank in (np.floor(ranks), np.ceil(ranks)))
    quantiles: Floats = below + (above - below) * (ranks % 1)
    return quantiles
