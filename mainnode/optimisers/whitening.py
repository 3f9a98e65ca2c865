"""The inverse Cholesky factor of a Hessian that may be singular."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats

_LEAF = 48


@dataclass(frozen=True, eq=False)
class Whitening:
    """W, with W·A·Wᵀ the identity, except that the variables that earlier ones explain get a row of zeros."""

    matrix: Floats
    weakness: Floats
    """By how much each row magnifies relative errors in A. Infinite for a variable that was left out, and
    zero for one without any curvature."""

    @classmethod
    def of(cls, hessian: Floats, last_first: int, smallest_pivot: float, noise: Floats) -> "Whitening":
        """The last `last_first` variables, the intercepts, count as the earliest.

        A variable is left out if the earlier ones leave less of its curvature than the share
        `smallest_pivot`, or than the square of its `noise`.
        """
        sizes = np.sqrt(np.maximum(np.diag(hessian), 0.0))
        inverse_sizes = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        scaled = np.roll(hessian * inverse_sizes * inverse_sizes[:, None], last_first, axis=(0, 1))
        floors = np.roll(np.maximum(smallest_pivot, np.minimum(noise * inverse_sizes, 2.0) ** 2), last_first)
        matrix = np.roll(_inverse_root(scaled, floors), -last_first, axis=(0, 1))
        weakness = np.vecdot(matrix, matrix)
        weakness[(weakness == 0) & (sizes > 0)] = np.inf
        matrix *= inverse_sizes
        return cls(matrix, weakness)

    @property
    def left_out(self) -> NDArray[np.bool_]:
        return np.asarray((self.weakness == 0) | np.isinf(self.weakness))


def _inverse_root(matrix: Floats, floors: Floats) -> Floats:
    size, half = len(matrix), len(matrix) // 2
    if size == 1:
        return matrix**-0.5 if matrix[0, 0] > floors[0] else np.zeros((1, 1))
    if size <= _LEAF:
        try:
            root = np.linalg.cholesky(matrix)
            if np.all(np.diag(root) ** 2 > floors):
                return np.tril(np.linalg.inv(root))
        except np.linalg.LinAlgError:
            pass  # halving finds the variables that are to blame
    inverse = np.zeros_like(matrix)
    early = inverse[:half, :half] = _inverse_root(matrix[:half, :half], floors[:half])
    explained = matrix[half:, :half] @ early.T
    late = inverse[half:, half:] = _inverse_root(
        matrix[half:, half:] - explained @ explained.T, floors[half:]
    )
    inverse[half:, :half] = -late @ (explained @ early)
    return inverse
