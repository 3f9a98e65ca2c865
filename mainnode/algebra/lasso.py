"""Minimises a quadratic model with an L1 term, on the main node.

Coordinate descent would need about as many sweeps as the model's condition number, which correlated columns
make enormous. This solves exactly on the set of nonzero coefficients, and changes that set many at a time.
"""

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats

_MOST_SOLVES = 500
"""Only rounding could make the set of nonzero coefficients go round in circles."""
_TIE = 1e-9
"""A slope within this share of the L1 term's pull is its equal, as that of a repeated column is."""
_SQUARED_AWAY = 1e-5
"""A Cholesky pivot below this has lost too many digits to the squaring, and QR takes over."""


def lasso_step(root: Floats, residual: Floats, x: Floats, pulls: Floats) -> tuple[Floats, bool]:
    """The d that minimises ½‖root·d + residual‖² + pulls·|x + d|, and whether it was reached."""
    sizes = np.linalg.norm(root, axis=0)
    scaled = root / sizes
    gram = scaled.T @ scaled
    step, penalised, solved = np.zeros_like(x), pulls > 0, False

    def rise(change: Floats) -> float:
        moved = root @ change
        return float(moved @ (current + moved / 2) + pulls @ (np.abs(values + change) - np.abs(values)))

    for _ in range(_MOST_SOLVES):
        values, current = x + step, root @ step + residual
        gradient, signs = current @ root, np.sign(values)
        active = (values != 0) | ~penalised
        entering = np.zeros_like(active)
        if solved:
            excess = np.where(active, 0.0, (np.abs(gradient) - (1 + _TIE) * pulls) / sizes)
            strongest = np.argsort(-excess)[: max(10, int(active.sum()))]
            entering[strongest[excess[strongest] > 0]] = True
            signs[entering] = -np.sign(gradient[entering])
        while True:
            if solved and not entering.any():
                return step, True
            free, change = active | entering, np.zeros_like(x)
            slopes = (gradient + pulls * signs)[free] / sizes[free]
            change[free] = -_solve(gram, scaled, free, slopes) / sizes[free]
            if not (wrong := entering & (change * signs <= 0)).any():
                break
            entering &= ~wrong

        crossing = penalised & (signs * (values + change) < 0)
        solved, zeroed = not crossing.any(), crossing
        if not solved:
            lengths = np.divide(-values, change, out=np.full_like(x, np.inf), where=crossing)
            # Going as far as the first zero always helps. Going further, with zeros held, often helps more.
            tried = np.unique([*np.quantile(lengths[crossing], [0, 0.1, 0.25, 0.5, 0.75], method="lower"), 1])
            changes = [np.where(lengths <= length, -values, length * change) for length in tried]
            best = int(np.argmin([rise(candidate) for candidate in changes]))
            change, zeroed = changes[best], lengths <= tried[best]
        step = np.where(zeroed, -x, step + change)
    return step, False


def _solve(gram: Floats, root: Floats, free: NDArray[np.bool_], slopes: Floats) -> Floats:
    from scipy.linalg import cho_solve  # slow to import, and only an L1 term needs it

    if not len(slopes):
        return slopes
    try:
        upper = np.linalg.cholesky(gram[np.ix_(free, free)], upper=True)
    except np.linalg.LinAlgError:
        upper = np.zeros((1, 1))
    if np.diag(upper).min() < _SQUARED_AWAY:
        upper = np.asarray(np.linalg.qr(root[:, free], mode="r"))
        np.fill_diagonal(upper, np.where(np.abs(np.diag(upper)) < 1e-15, 1e-15, np.diag(upper)))
    return np.asarray(cho_solve((upper, False), slopes, check_finite=False))
