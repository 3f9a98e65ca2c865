"""The settings that each function of a formula takes. Their names are those of patsy, R and pandas."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

from nestcore.errors import InputError
from nestdata import limits
from nestdata.formulas.expressions import Expression
from nestdata.formulas.terms import Factor

SETTINGS: dict[str, tuple[str, ...]] = {
    "C": (),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "ns": ("df", "knots", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints"),
    "cut": ("bins",),
    "qcut": ("q",),
}
"""In the order in which they may be given without their names."""
_MOST_DEGREE = 10


def make_factor(name: str, function: str, argument: Expression, settings: dict[str, Any]) -> Factor:
    if function == "C":
        if not isinstance(argument, str):
            raise InputError("C() takes a column; to make levels of a calculation, use cut()")
        return Factor(name, argument, function)
    if function == "poly":
        degree = _whole(settings.get("degree", 1.0), "degree", 1, _MOST_DEGREE)
        return Factor(name, argument, function, degree, degree=degree, raw=_flag(settings, "raw"))
    if function in ("cut", "qcut"):
        (key,) = SETTINGS[function]
        if function == "qcut" or not isinstance(settings.get(key), list):
            return Factor(name, argument, function, _whole(settings.get(key), key, 2, limits.MAX_KNOTS))
        if len(edges := _rising(settings[key], key)) < 3:
            raise InputError("bins must list at least 3 edges, including the lowest and the highest")
        return Factor(name, argument, function, len(edges) - 1, edges)
    return _spline(name, function, argument, settings)


def columns_without_knots(factor: Factor) -> int:
    """A spline has so many columns, and one more for each inner knot."""
    if factor.function == "bs":
        return factor.degree + factor.include_intercept
    return 2 if factor.function == "cr" and not factor.is_centred else 1


def _spline(name: str, function: str, argument: Expression, settings: dict[str, Any]) -> Factor:
    if settings.get("constraints", "center") != "center":
        raise InputError("constraints can only be 'center'")
    lower, upper = (settings.get(key) for key in ("lower_bound", "upper_bound"))
    knots = _rising(settings.get("knots", []), "knots")
    points = [bound for bound in (lower, *knots, upper) if bound is not None]
    if not all(map(math.isfinite, _rising(points, "lower_bound, knots and upper_bound"))):
        raise InputError("knots and bounds must be finite")
    factor = Factor(
        name,
        argument,
        function,
        knots=knots,
        degree=_whole(settings.get("degree", 3.0), "degree", 0, _MOST_DEGREE),
        lower_bound=lower,
        upper_bound=upper,
        include_intercept=_flag(settings, "include_intercept"),
        is_centred="constraints" in settings,
    )
    least = columns_without_knots(factor)
    if ("df" in settings) == ("knots" in settings):
        raise InputError(f"give either df or knots, as in {function}(x, df=5)")
    size = _whole(settings.get("df", float(least + len(knots))), "df", max(1, least), limits.MAX_KNOTS)
    return replace(factor, size=size)


def _whole(value: Any, key: str, least: int, most: int) -> int:
    if not (isinstance(value, float) and value.is_integer() and least <= value <= most):
        raise InputError(f"{key} must be a whole number from {least} to {most:,}")
    return int(value)


def _flag(settings: dict[str, Any], key: str) -> bool:
    if not isinstance(value := settings.get(key, False), bool):
        raise InputError(f"{key} must be True or False")
    return value


def _rising(values: Any, key: str) -> tuple[float, ...]:
    are_numbers = isinstance(values, list) and all(isinstance(value, float) for value in values)
    if not are_numbers or len(values) > limits.MAX_KNOTS or any(a >= b for a, b in pairwise(values)):
        raise InputError(f"{key} must be up to {limits.MAX_KNOTS:,} rising numbers, as in [25, 40, 60]")
    return tuple(values)
