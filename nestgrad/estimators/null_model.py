"""The model without features, with which D² compares."""

import numpy as np

from nestcore.batch import Floats
from nestcore.losses.base import Family

_MOST_STEPS = 200
_LEAST_GAIN = 1e-15


def null_loss(family: Family, labels: Floats, weights: Floats | None, offsets: Floats | None) -> float:
    """The mean loss of the best intercept, which is added to the offsets."""
    mean = float(np.average(labels, weights=weights))
    if labels.min() == labels.max() and (offsets is None or not family.link.reaches(mean)):
        return 0.0
    shifts = np.zeros_like(labels) if offsets is None else offsets

    def loss(intercept: float) -> float:
        value = float(np.average(family.losses(shifts + intercept, labels), weights=weights))
        return value if value >= 0 else np.inf

    with np.errstate(all="ignore"):
        starts = family.link.predictor(mean) - np.array([shifts.mean(), shifts.min(), shifts.max()])
        best, intercept = min((loss(start), start) for start in starts)
        for _ in range(0 if offsets is None else _MOST_STEPS):  # Fisher scoring, with halved steps
            slope = np.average(family.slopes(shifts + intercept, labels), weights=weights)
            step = slope / np.average(family.information(shifts + intercept), weights=weights)
            while _LEAST_GAIN * best < step * slope < np.inf and loss(intercept - step) >= best:
                step /= 2
            if not _LEAST_GAIN * best < step * slope < np.inf:
                break
            intercept -= step
            best = loss(intercept)
    return best
