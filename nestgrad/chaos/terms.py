"""Each row's loss and its derivatives, by textbook formulas that share no code with the workers'."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, log_expit, log_ndtr, polygamma, xlogy

from nestcore.batch import Floats
from nestcore.errors import InputError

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
    curvatures = (2 - power) * grown + (power - 1) * pull
    return Terms(
        np.sum(parts, axis=0), np.abs(parts).sum(axis=0), (grown - pull)[:, None], curvatures[:, None]
    )


@dataclass(frozen=True)
class Textbook:
    """The formulas of one job. The first four fields are its options of those names."""

    family: str = "logistic"
    power: float | None = None
    link: str | None = None
    theta: float | None = None
    expected: bool = False
    """Whether the expected curvature stands in for the observed one."""

    def __post_init__(self) -> None:
        if self.family not in (*POWERS, *_BINOMIAL, "negative-binomial"):
            raise InputError(f"chaos has no formulas of its own with which to check the {self.family} family")

    @property
    def _power(self) -> float:
        return self.power or POWERS[self.family]

    def terms(self, scores: Floats, labels: NDArray[Any]) -> Terms:
        terms = self.observed(scores, labels)
        curvatures = self.informative(scores, labels).curvatures if self.expected else terms.curvatures
        return replace(terms, curvatures=np.maximum(curvatures, 0.0))

    def observed(self, scores: Floats, labels: NDArray[Any]) -> Terms:
        """With the second derivatives as they are, which may be negative."""
        if self.link is None and self.family == "logistic":
            return log_loss_terms(scores, labels)
        if self.link is None and self.family in POWERS:
            return family_terms(scores, labels, self._power)
        return self._linked(scores[:, 0], labels)[0]

    def informative(self, scores: Floats, labels: NDArray[Any]) -> Terms:
        """For standard errors: Fisher's information as curvature, and for quantities Pearson's statistic."""
        terms = self.observed(scores, labels)
        if self.link is None and self.family == "logistic":
            return terms
        terms = replace(terms, curvatures=self._linked(scores[:, 0], labels)[1][:, None])
        if self.family == "logistic":
            return terms
        pearson = np.where(terms.slopes, terms.slopes**2 / terms.curvatures, 0.0)[:, 0]
        return replace(terms, losses=pearson, loss_sizes=pearson)

    def _linked(self, score: Floats, y: NDArray[Any]) -> tuple[Terms, Floats]:
        """Also gives the information. Each ratio is the mean's derivative over something."""
        usual = "logit" if self.family in _BINOMIAL else "identity" if self.family == "gaussian" else "log"
        log_mean, log_rest, log_rise, bend = _LINKS[self.link or usual](score)
        mean, ratio = np.exp(log_mean), np.exp(log_rise - log_mean)
        if self.family in _BINOMIAL:
            other = np.exp(log_rise - log_rest)
            parts = [xlogy(y, y), xlogy(1 - y, 1 - y), -_times(y, log_mean), -_times(1 - y, log_rest)]
            parts.append(np.where(np.isnan(log_mean + log_rest), np.nan, 0.0))
            slopes, information = _times(1 - y, other) - _times(y, ratio), _times(ratio, other)
            second = _times(y, ratio * (ratio - bend)) + _times(1 - y, other * (other + bend))
        elif self.theta:
            size, total = self.theta, mean + self.theta
            parts = [xlogy(y, y), -y * log_mean, -(y + size) * np.log1p((y - mean) / total)]
            slopes, information = size * (mean - y) / total * ratio, size * mean / total * ratio**2
            second = (y + size) * size * mean / total**2 * ratio**2 + slopes * (bend - ratio)
        elif not self._power:
            mean, rise = (score, np.ones_like(score)) if self.link is None else (mean, mean)
            parts, slopes, information = [(mean - y) ** 2 / 2], (mean - y) * rise, rise**2
            second = information + slopes * bend
        else:
            logged = family_terms(log_mean[:, None], y, self._power)
            parts = [logged.loss_sizes, logged.losses - logged.loss_sizes]
            slopes, information = logged.slopes[:, 0] * ratio, np.exp((2 - self._power) * log_mean) * ratio**2
            second = logged.curvatures[:, 0] * ratio**2 + slopes * (bend - ratio)
        sizes = np.abs(parts).sum(axis=0)
        return Terms(np.sum(parts, axis=0), sizes, slopes[:, None], second[:, None]), information

    def theta_terms(self, scores: Floats, y: NDArray[Any]) -> Floats:
        """Terms × 2 × rows, which add up to minus the log-likelihood's two derivatives in log theta."""
        assert self.theta
        size, mean = self.theta, np.exp(_LINKS[self.link or "log"](scores[:, 0])[0])
        total, ones = mean + size, np.ones_like(mean)
        first = size * np.array(
            [digamma(size) * ones, -digamma(y + size), np.log1p(mean / size), (y - mean) / total]
        )
        second = [
            polygamma(1, size) * ones,
            -polygamma(1, y + size),
            -mean / size / total,
            (mean - y) / total**2,
        ]
        return np.concatenate(
            [np.stack([first, first], 1), np.stack([0 * first, size**2 * np.array(second)], 1)]
        )


def _times(shares: Any, values: Floats) -> Floats:
    return np.where(shares == 0, 0.0, shares * values)


_BINOMIAL = ("logistic", "binomial")
_LINKS: dict[str, Callable[[Floats], tuple[Any, Any, Any, Any]]] = {
    "logit": lambda x: (log_expit(x), log_expit(-x), log_expit(x) + log_expit(-x), -np.tanh(x / 2)),
    "probit": lambda x: (log_ndtr(x), log_ndtr(-x), -(x**2 + np.log(2 * np.pi)) / 2, -x),
    "cloglog": lambda x: (np.log(-np.expm1(-np.exp(x))), -np.exp(x), x - np.exp(x), 1 - np.exp(x)),
    "log": lambda x: (x, np.log(-np.expm1(x)), x, 1.0),
    "identity": lambda x: (np.log(x), np.log1p(-x), 0.0, 0.0),
}
"""The logarithms of the mean, of 1 − mean and of the mean's derivative, and the derivative of that last."""
