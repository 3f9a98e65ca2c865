"""Reference levels. A text column's levels add up to the intercept, so without a penalty one of them is
redundant. Training keeps a coefficient for each, and afterwards they are stated relative to the reference.
"""

from collections.abc import Sequence

from nestcore.batch import Floats


def relative_to_references(
    theta: Floats, level_groups: Sequence[Sequence[int]], has_intercept: bool
) -> Floats:
    """A θ that predicts the same, with 0 for the first feature of each group.

    Without an intercept the first text column takes its place, and keeps all its levels, as in R.
    """
    if not level_groups:
        return theta
    theta = theta.copy()
    absorbing, groups = ([-1], level_groups) if has_intercept else (level_groups[0], level_groups[1:])
    for group in groups:
        reference = theta[group[0]].copy()
        theta[group] -= reference
        theta[absorbing] += reference
    return theta
