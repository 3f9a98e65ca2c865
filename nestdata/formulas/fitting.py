"""Makes a variable of each factor, taking knots and edges from the distribution of its argument."""

import math
from itertools import pairwise

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.notes import option
from nestcore.wording import counted, quoted
from nestdata.formulas import splines
from nestdata.formulas.expressions import Operation
from nestdata.formulas.functions import columns_without_knots
from nestdata.formulas.histogram import MOST_VALUES, Histogram, inner_quantiles
from nestdata.formulas.terms import Factor
from nestdata.formulas.variables import Category, Curve, Levels, Variable


def fit_variable(factor: Factor, histogram: Histogram, is_penalised: bool) -> Variable:
    if factor.function == "C":
        return _numbers_as_levels(factor, histogram)
    if histogram.lowest == histogram.highest and not factor.knots:
        raise _unfit(factor, f"needs values that differ, and all are {histogram.lowest:g}")
    if factor.function == "poly":
        return _polynomials(factor, histogram, is_penalised)
    return _bins(factor, histogram) if factor.function in ("cut", "qcut") else _spline(factor, histogram)


def _unfit(factor: Factor, problem: str) -> InputError:
    return InputError(f"{option('formula')}: {quoted(factor.name)} {problem}")


def _numbers_as_levels(factor: Factor, histogram: Histogram) -> Category:
    if histogram.dropped_bits:
        raise _unfit(factor, f"has more than {MOST_VALUES:,} different numbers; use cut() or bs()")
    names = [repr(value).removesuffix(".0") for value in histogram.values.tolist()]
    return Category(factor.name, factor.argument, Levels(names), numbers=histogram.values)


def _polynomials(factor: Factor, histogram: Histogram, is_penalised: bool) -> Curve:
    if factor.raw:
        return Curve(factor.name, factor.argument, splines.powers(factor.degree), first_index=1)
    if len(histogram.keys) <= factor.degree:
        raise _unfit(factor, f"has only {counted(len(histogram.keys), 'different value')}; lower the degree")
    # R's columns have length 1. They shrink as rows are added, so a penalty would erase their effect.
    norm = float(histogram.counts.sum()) if is_penalised else 1.0
    basis = splines.orthogonal_polynomials(histogram.values, histogram.counts, factor.degree, norm)
    return Curve(factor.name, factor.argument, basis, first_index=1)


def _bins(factor: Factor, histogram: Histogram) -> Category:
    lowest, highest, size = histogram.lowest, histogram.highest, factor.size or 0
    if factor.knots:
        edges = np.array(factor.knots)
        if lowest < edges[0] or highest > edges[-1]:
            raise _unfit(
                factor,
                f"has values from {lowest:g} to {highest:g}, and some fall in no bin; "
                "let the edges begin with -inf or end with inf",
            )
    elif factor.function == "cut":
        edges = np.linspace(lowest, highest, size + 1)
    else:
        inner = np.unique(inner_quantiles(histogram.values, histogram.counts, size))
        if not len(inner := inner[inner < highest]):
            raise _unfit(factor, f"makes only one bin, as most values are {highest:g}; use cut()")
        edges = np.array([lowest, *inner, highest])
    inner = edges[1:-1]
    if isinstance(factor.argument, Operation):  # a row on an edge must not cross it by a database's rounding
        inner = inner + 1e-14 * np.abs(inner)
    bounds = tuple(np.nan_to_num(edges[[0, -1]]).tolist()) if factor.knots else None
    return Category(factor.name, factor.argument, Levels(_bin_names(edges)), inner, bounds=bounds)


def _bin_names(edges: Floats) -> list[str]:
    spellings = ([f"{edge:.{digits}g}" for edge in edges] for digits in (6, 12, 17))
    shown = next(texts for texts in spellings if len(set(texts)) == len(set(edges)))
    return [f"{'(' if at else '['}{lower}, {upper}]" for at, (lower, upper) in enumerate(pairwise(shown))]


def _spline(factor: Factor, histogram: Histogram) -> Curve:
    lower = histogram.lowest if factor.lower_bound is None else factor.lower_bound
    upper = histogram.highest if factor.upper_bound is None else factor.upper_bound
    values, counts = histogram.values, histogram.counts
    is_inside = (lower <= values) & (values <= upper)
    if not (
        is_inside.any()
        and lower < min(factor.knots, default=upper)
        and max([-math.inf, *factor.knots]) < upper
    ):
        raise _unfit(
            factor,
            f"has values from {histogram.lowest:g} to {histogram.highest:g}, which its knots or bounds do "
            "not fit; change the knots, or give lower_bound and upper_bound around them",
        )
    parts = (factor.size or 0) - columns_without_knots(factor) + 1
    # cr() spreads its knots over the distinct values, as mgcv does, as long as those are known.
    shares = np.ones_like(counts) if factor.function == "cr" and not histogram.dropped_bits else counts
    inner = factor.knots or inner_quantiles(values[is_inside], shares[is_inside], parts)
    knots = np.array([lower, *inner, upper])
    if factor.function == "bs":
        basis = splines.b_splines(knots, factor.degree, factor.include_intercept)
        return Curve(factor.name, factor.argument, basis, (lower, upper))
    if not np.diff(knots).all():
        raise _unfit(
            factor, "would have two knots in one place, as many values are equal; lower df or give knots"
        )
    if factor.function == "ns":
        return Curve(factor.name, factor.argument, splines.natural_splines(knots, include_intercept=False))
    basis = splines.cardinal_splines(knots)
    if factor.is_centred:
        basis = basis.satisfying((basis(values) @ counts / counts.sum())[:, None])
    return Curve(factor.name, factor.argument, basis)
