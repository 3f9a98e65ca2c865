"""The columns as a query sees them.

A sum over a timestamp, or over two nearly equal columns, holds what matters in its last digits, which
rounding and decoding spoil. So the large, common part is taken out of each row before anything is summed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nestcore.matrices import DesignMatrix, Floats


@dataclass(frozen=True, eq=False)
class Basis:
    """First `centres` are subtracted from the columns `centred`. Then the columns `mixed` are replaced.

    With a column of ones put last, the replacements are the centred matrix times `mixtures`.
    """

    centred: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    centres: Floats = field(default_factory=lambda: np.zeros(0))
    mixed: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    mixtures: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def to_arrays(self) -> dict[str, Floats]:
        return {name: array.astype(float).ravel() for name, array in vars(self).items() if array.size}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "Basis":
        centred, centres, mixed, mixtures = (
            np.ravel(arrays.get(name, ())) for name in ("centred", "centres", "mixed", "mixtures")
        )
        shape = (-1, len(mixed)) if len(mixed) else (0, 0)
        return cls(centred.astype(np.intp), centres, mixed.astype(np.intp), mixtures.reshape(shape))

    @property
    def is_plain(self) -> bool:
        return not (len(self.centred) or len(self.mixed))

    def apply(self, matrix: DesignMatrix) -> DesignMatrix:
        if len(self.centred):
            matrix = matrix.with_columns(self.centred, matrix.columns(self.centred) - self.centres)
        if len(self.mixed):
            matrix = matrix.with_columns(self.mixed, matrix.times(self.mixtures[:-1]).T + self.mixtures[-1])
        return matrix
