"""The main node's side of a `Basis`: which columns workers replace, and by what."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats


@dataclass(frozen=True, eq=False)
class Mixing:
    """A matrix B, which is the identity but for `columns`. Workers see X·B, and its coefficients B⁻¹x.

    A column is only mixed with those before it and with the intercept, so B has an inverse of the same kind.
    """

    columns: NDArray[np.intp]
    mixtures: Floats

    def __bool__(self) -> bool:
        return bool(len(self.columns))

    @cached_property
    def inverse(self) -> "Mixing":
        if not self:
            return self
        own = np.linalg.inv(self.mixtures[self.columns])
        mixtures = -self.mixtures @ own
        mixtures[self.columns] = own
        return Mixing(self.columns, mixtures)

    @cached_property
    def absolute(self) -> "Mixing":
        return Mixing(self.columns, np.abs(self.mixtures))

    def times(self, array: Floats) -> Floats:
        """B·array."""
        if not self:
            return array
        kept = array.copy()
        kept[self.columns] = 0.0
        return kept + np.tensordot(self.mixtures, array[self.columns], 1)

    def transposed_times(self, array: Floats) -> Floats:
        """Bᵀ·array."""
        if not self:
            return array
        product = array.copy()
        product[self.columns] = np.tensordot(self.mixtures.T, array, 1)
        return product

    def replacing(self, columns: NDArray[np.intp], mixtures: Floats) -> "Mixing":
        every = np.union1d(self.columns, columns)
        merged = np.zeros((len(mixtures), len(every)))
        if self:
            merged[:, np.searchsorted(every, self.columns)] = self.mixtures
        merged[:, np.searchsorted(every, columns)] = mixtures
        return Mixing(every, merged)


UNMIXED = Mixing(np.zeros(0, np.intp), np.zeros((0, 0)))
