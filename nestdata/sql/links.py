"""From linear predictors to means and probabilities, in SQL. PostgreSQL takes an underflow for an error."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from nestdata.sql.query import NestedSelect, clamped, polynomial, total

_COMPARED_AT_ONCE = 10

Means = tuple[str, str]
"""The mean, and 1 minus it."""


def _exp(x: str) -> str:
    return f"CASE WHEN {x} < -700 THEN 0 ELSE exp({x}) END"


def _identity(query: NestedSelect, score: str) -> Means:
    return score, f"1 - {score}"


def _log(query: NestedSelect, score: str) -> Means:
    return _exp(score), f"1 - {_exp(score)}"


def _logit(query: NestedSelect, score: str) -> Means:
    odds = query.add("odds", f"exp({clamped(score, -700, 700)})")
    return f"{odds} / (1 + {odds})", f"1 / (1 + {odds})"


def _cloglog(query: NestedSelect, score: str) -> Means:
    rate = query.add("rate", f"exp({clamped(score, -300, 6.5)})")
    small = f"{rate} * (1 - {rate} / 2 + {rate} * {rate} / 6)"
    return f"CASE WHEN {rate} < 1e-4 THEN {small} ELSE 1 - exp(-{rate}) END", f"exp(-{rate})"


def _probit(query: NestedSelect, score: str) -> Means:
    """No database has erfc. With t = 2 / (2 + z), log(erfc(z) / t) + z² is close to a polynomial in t."""
    from scipy.special import erfcx

    chebyshev = np.polynomial.chebyshev
    series = chebyshev.chebinterpolate(lambda u: np.log(erfcx(4 / (u + 1) - 2) * 2 / (u + 1)), 24)
    z = query.add("z", f"abs({clamped(score, -37, 37)}) * {math.sqrt(0.5)!r}e0")
    query.next_layer()
    exponent = polynomial(chebyshev.cheb2poly(series).tolist(), f"(4 / (2 + {z}) - 1)")
    tail = query.add("tail", f"exp({exponent} - {z} * {z}) / (2 + {z})")
    either = "CASE WHEN {0} {1} 0 THEN {2} ELSE 1 - {2} END"
    return either.format(score, "<", tail), either.format(score, ">", tail)


INVERSE_LINKS: dict[str, Callable[[NestedSelect, str], Means]] = {
    "identity": _identity,
    "log": _log,
    "logit": _logit,
    "cloglog": _cloglog,
    "probit": _probit,
}


def softmax(query: NestedSelect, scores: Sequence[str]) -> tuple[str, list[str]]:
    """The largest score, and the probabilities."""
    best = list(scores)
    while len(best) > 1:
        starts = range(0, len(best), _COMPARED_AT_ONCE)
        best = [query.add("best", _largest(best[at : at + _COMPARED_AT_ONCE])) for at in starts]
        query.next_layer()
    odds = [query.add("odds", _exp(f"{score} - {best[0]}")) for score in scores]
    query.next_layer()
    whole = query.add("total", total(odds))
    return best[0], [f"{own} / {whole}" for own in odds]


def _largest(values: Sequence[str]) -> str:
    """SQLite has no GREATEST."""
    branches = [
        f"WHEN {' AND '.join(f'{value} >= {later}' for later in values[at + 1 :])} THEN {value}"
        for at, value in enumerate(values[:-1])
    ]
    return f"CASE {' '.join(branches)} ELSE {values[-1]} END" if branches else values[0]
