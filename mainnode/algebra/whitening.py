"""The inverse Cholesky factor of a matrix that may be singular, for Newton steps and for standard errors.

LAPACK's rank-revealing Cholesky (pstrf) pivots on size, so which of two equal columns it drops is chance.
Here the later one has to give way, as in R. So LAPACK factors the matrix block by block in the order given,
and a block in which it meets a weak variable is taken one variable at a time.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats

_BLOCK = 96
"""Large enough for BLAS to be fast, and small enough to go through one by one."""


@dataclass(frozen=True, eq=False)
class Whitening:
    matrix: Floats
    """W, with W·A·Wᵀ the identity, except that a variable that is left out has a row of zeros."""
    weakness: Floats
    """By how much each row magnifies relative errors in A. Infinite for a variable that earlier ones
    explain, and zero for one whose diagonal entry is zero."""
    remainders: Floats
    """For each of the `weak` variables a row: 1 for itself, less the part that earlier ones explain."""

    @property
    def weak(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.isinf(self.weakness))

    @property
    def left_out(self) -> NDArray[np.bool_]:
        return np.asarray((self.weakness == 0) | np.isinf(self.weakness))


def whiten(gram: Floats, most_weakness: float, noise: Floats | float = 0.0, first: int = 0) -> Whitening:
    """The last `first` variables, the intercepts, count as the earliest.

    A variable is left out if it is weaker than allowed, or if no more than its `noise` remains of it.
    """
    sizes = np.sqrt(np.maximum(np.diag(gram), 0.0))
    units = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    scaled = np.roll(gram * units * units[:, None], first, axis=(0, 1))
    floors = np.roll(np.minimum(noise * units, 2.0) ** 2, first)
    rows, clear = np.zeros_like(scaled), np.zeros(len(scaled), bool)
    for start in range(0, len(scaled), _BLOCK):
        block, earlier = slice(start, start + _BLOCK), rows[:start, :start]
        overlaps = scaled[block, :start] @ earlier.T * clear[:start]
        remainders = np.hstack([-overlaps @ earlier, np.eye(len(overlaps))])
        schur = scaled[block, block] - overlaps @ overlaps.T
        rows[block, : block.stop], clear[block] = _block(schur, remainders, floors[block], most_weakness)
    del scaled
    rows, clear = np.roll(rows, -first, axis=(0, 1)), np.roll(clear, -first)
    weak = ~clear & (sizes > 0)
    weakness = np.where(weak, np.inf, np.vecdot(rows, rows) * clear)
    rows *= units
    remainders, rows[~clear] = rows[weak] * sizes[weak, None], 0.0
    remainders[:, weak] = np.eye(len(remainders))
    return Whitening(rows, weakness, remainders)


def _block(
    schur: Floats, rows: Floats, floors: Floats, most_weakness: float
) -> tuple[Floats, NDArray[np.bool_]]:
    """Makes orthonormal those `rows` that stand clear of the ones before, given their inner products."""
    try:
        root = np.linalg.cholesky(schur)
        whitened = np.tril(np.linalg.inv(root)) @ rows
        if np.all((np.diag(root) ** 2 > floors) & (np.vecdot(whitened, whitened) < most_weakness)):
            return whitened, np.ones(len(rows), bool)
    except np.linalg.LinAlgError:
        pass
    clear = np.zeros(len(rows), bool)
    for index, row in enumerate(rows):
        pivot, later = schur[index, index], slice(index + 1, None)
        clear[index] = pivot > max(floors[index], row @ row / most_weakness)
        if clear[index]:
            row /= np.sqrt(pivot)
            overlaps = schur[later, index] / np.sqrt(pivot)
            rows[later] -= np.outer(overlaps, row)
            schur[later, later] -= np.outer(overlaps, overlaps)
    return rows, clear
