"""Each row's loss and its derivatives, by textbook formulas that share no code with the workers'."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from nestcore.batch import Floats

POWERS = {"gaussian": 0.0, "poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}
"""Of each family's variance function, unless the job names another."""


@dataclass(frozen=True)
class Terms:
    """Every array has a row for each row of the data. The derivatives have a column for each output."""

    losses: Floats
    loss_sizes: Floats
    """What each loss would be if no part of its formula cancelled another."""
    slopes: Floats
    curvatures: Floats
    shares: Floats | None = None
    """With more than two classes, the second derivative in two outputs is minus the product of theirs."""


def log_loss_terms(scores: Floats, labels: NDArray[Any]) -> Terms:
    outputs = scores.shape[1]
    if outputs == 1:
        scores = np.hstack([np.zeros_like(scores), scores])
    own = np.arange(len(labels)), labels
    # Working with the other classes alone keeps every digit for a row that is fitted well.
    margins = scores - scores[own][:, None]
    margins[own] = -np.inf
    losses = np.logaddexp(0.0, np.logaddexp.reduce(margins, axis=1))
    slopes = np.exp(margins - losses[:, None])
    shares = slopes.copy()
    shares[own], slopes[own] = np.exp(-losses), -slopes.sum(axis=1)
    curvatures = shares * (shares @ (1 - np.eye(shares.shape[1])))
    return Terms(
        losses, losses, slopes[:, -outputs:], curvatures[:, -outputs:], shares if outputs > 1 else None
    )


def family_terms(scores: Floats, labels: NDArray[Any], power: float) -> Terms:
    """Half the deviance. Power 0 has the identity link, and every other the log link."""
    score, zero = scores[:, 0], labels == 0
    if not power:
        losses = (score - labels) ** 2 / 2
        return Terms(losses, losses, scores - labels[:, None], np.ones_like(scores))
    grown, pull = np.exp((2 - power) * score), np.where(zero, 0.0, labels * np.exp((1 - power) * score))
    if power == 1:
        parts = [xlogy(labels, labels), -labels * score, -labels, grown]
    elif power == 2:
        parts = [score, -np.log(labels), pull, -np.ones_like(score)]
    else:
        parts = [labels ** (2 - power) / (1 - power) / (2 - power), pull / (power - 1), grown / (2 - power)]
    curvatures = np.maximum((2 - power) * grown + (power - 1) * pull, 0.0)
    return Terms(
        np.sum(parts, axis=0), np.abs(parts).sum(axis=0), (grown - pull)[:, None], curvatures[:, None]
    )


def expected_terms(scores: Floats, labels: NDArray[Any], power: float) -> Terms:
    """As standard errors need them: Fisher's information for curvature, and Pearson's statistic for loss."""
    means = np.exp(scores[:, 0]) if power else scores[:, 0]
    pearson = (labels - means) ** 2 / means**power
    information = np.exp((2 - power) * scores) if power else np.ones_like(scores)
    return replace(
        family_terms(scores, labels, 0), losses=pearson, loss_sizes=pearson, curvatures=information
    )
