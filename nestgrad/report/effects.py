"""What each term adds to the linear predictor, as curves over a column or as a point for each level."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nestcore.batch import Floats
from nestcore.errors import InputError
from nestcore.records.files import RunFiles
from nestcore.records.run import Run
from nestcore.wording import printable
from nestdata.encoding.features import TableEncoding
from nestdata.formulas.design import FeatureBlock
from nestdata.formulas.expressions import UndefinedError, columns_in
from nestdata.model import Model
from nestgrad.report import canvas, text
from nestgrad.report.canvas import styled
from nestgrad.report.charts import WIDTH

MOST_TERMS = 30
_MOST_POINTS, _MOST_LINES, _STEPS = 16, 6, 101
_NORMAL_975 = NormalDist().inv_cdf(0.975)

Covariances = Mapping[int, Floats]
"""By the position of a curve's first feature: for each row of `coef`, those among its coefficients."""


@dataclass(frozen=True)
class Estimates:
    name: str
    values: Floats
    margins: Floats
    """Half the width of the 95% interval, or NaN."""


@dataclass(frozen=True)
class Effect:
    term: str
    shown: list[Estimates]
    total: int
    """How many lines or points the term has."""
    column: str | None = None
    grid: Floats | None = None
    """The values of `column` for lines, and None for points."""


def stored_covariances(run: Run) -> Covariances:
    stored = ((run.outcome and run.outcome.standard_errors) or {}).get("curve_covariances") or {}
    try:
        return {int(first): np.array(matrices, np.float64) for first, matrices in stored.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f'{RunFiles(run.folder).summary} is damaged: "curve_covariances" are not matrices'
        ) from None


def term_effects(model: Model, covariances: Covariances) -> Iterator[Effect]:
    """A column of numbers outside a formula has no stored range, so its coefficient has to speak for it."""
    if isinstance(table := model.encoding.inputs, TableEncoding):
        for block, span in table.terms.spans:
            if not block.curves:
                yield _points(model, block, span, table.terms.has_references)
            elif table.design:
                yield _lines(model, table, block, span, covariances)


def _classes(model: Model) -> list[tuple[str, ...]]:
    return [(name,) for name in model.encoding.spellings] if len(model.coef) > 1 else [()]


def _errors(model: Model) -> Floats:
    return (
        model.standard_errors.coef if model.standard_errors else np.broadcast_to(math.nan, model.coef.shape)
    )


def _points(model: Model, block: FeatureBlock, span: range, has_references: bool) -> Effect:
    values, errors = (array[:, span.start : span.stop] for array in (model.coef, _errors(model)))
    # A level of few rows has a large estimate by chance, so the most certain come first where that is known.
    sizes = (
        np.nan_to_num(np.abs(values) / np.where(errors > 0, errors, math.nan))
        if model.standard_errors
        else np.abs(values)
    )
    chosen = np.sort(np.argsort(-sizes, axis=None, kind="stable")[:_MOST_POINTS])
    classes, shown = _classes(model), []
    if has_references and len(block.categories) == len(block.contrasts) == 1:
        levels = block.categories[0].levels
        shown.append(Estimates(f"{levels.names[levels.reference]} (reference)", np.zeros(1), np.zeros(1)))
    for row, cell in (divmod(place, len(span)) for place in chosen.tolist()):
        name = ", ".join(
            level or "(missing)" for level in (*block.cell_names(slice(cell, cell + 1))[0], *classes[row])
        )
        shown.append(Estimates(name, values[row, [cell]], _NORMAL_975 * errors[row, [cell]]))
    return Effect(block.term, shown, values.size + len(shown) - len(chosen))


def _lines(
    model: Model, table: TableEncoding, block: FeatureBlock, span: range, covariances: Covariances
) -> Effect:
    """Over the term's first column. A second one is held at its two ends, and any others at their means."""
    first, *others = dict.fromkeys(name for curve in block.curves for name in columns_in(curve.argument))
    ranges, means = table.terms.ranges, {column.name: column.fill for column in table.columns}
    grid = np.linspace(*ranges[first], _STEPS)
    held = [{name: end} for name in others[:1] for end in ranges[name]] or [{}]
    cells, classes, errors, shown = block.cell_names(slice(_MOST_LINES)), _classes(model), _errors(model), []
    for cell, row, fixed in islice(product(range(len(cells)), range(len(classes)), held), _MOST_LINES):
        features = span[cell :: len(block.cells)]
        basis = _basis(block, means | fixed, first, np.append(grid, means[first]))
        basis = basis[:, :-1] - np.nan_to_num(basis[:, -1:])
        coef, own = model.coef[row, features], errors[row, features]
        covariance = np.diag(own**2) if len(features) == 1 else np.full((len(features),) * 2, math.nan)
        stored = covariances.get(features[0], np.empty(0))
        # An aliased coefficient is 0 and has no error. Any other without one is undetermined.
        if stored.shape == (len(classes), *covariance.shape) and not np.isnan(own[coef != 0]).any():
            covariance = stored[row]
        deviations = np.sqrt(np.maximum(0, (basis * (covariance @ basis)).sum(axis=0)))
        names = [*cells[cell], *classes[row], *(f"{name} = {value:.3g}" for name, value in fixed.items())]
        shown.append(Estimates(", ".join(names), coef @ basis, _NORMAL_975 * deviations))
    return Effect(block.term, shown, len(block.cells) * len(classes) * len(held), first, grid)


def _basis(block: FeatureBlock, fixed: Mapping[str, float], column: str, grid: Floats) -> Floats:
    """NaN where the term has no value, as 1/x has none at 0."""
    columns = {name: np.full(len(grid), value) for name, value in fixed.items()} | {column: grid}
    try:
        return block.products({curve: curve.values(columns) for curve in block.curves})
    except UndefinedError:
        if len(grid) == 1:
            return np.full((block.width // len(block.cells), 1), math.nan)
        return np.hstack([_basis(block, fixed, column, half) for half in np.array_split(grid, 2)])


@styled()
def draw_effect(effect: Effect) -> Figure:
    figure = Figure(figsize=(WIDTH / 3, 3.1))
    axes, title = figure.subplots(), text.shortened(printable(effect.term), 38)
    if effect.total > len(effect.shown):
        title += f"\n{len(effect.shown)} of {effect.total:,} shown"
    figure.suptitle(title, fontsize=11)
    (_draw_points if effect.grid is None else _draw_lines)(axes, effect)
    return figure


def _draw_points(axes: Axes, effect: Effect) -> None:
    places = range(len(effect.shown))
    values, margins = np.array([[one.values[0], one.margins[0]] for one in effect.shown]).T
    axes.axvline(0, color=canvas.INK, linewidth=0.8)
    axes.errorbar(values, places, xerr=margins, fmt="o", color=canvas.BLUE, markersize=4, elinewidth=1.5)
    axes.set_yticks(places, [text.shortened(printable(one.name), 20) for one in effect.shown], fontsize=8)
    axes.set(xlabel="effect", ylim=(len(places) - 0.5, -0.5))


def _draw_lines(axes: Axes, effect: Effect) -> None:
    axes.axhline(0, color=canvas.INK, linewidth=0.8)
    lines, grid = [], np.asarray(effect.grid)
    for one, colour in zip(effect.shown, canvas.PALETTE, strict=False):
        lines += axes.plot(grid, one.values, color=colour, linewidth=1.6)
        ends = one.values - one.margins, one.values + one.margins
        axes.fill_between(grid, *ends, color=colour, alpha=0.18, linewidth=0)
    axes.set(xlabel=text.shortened(printable(effect.column or ""), 38), ylabel="effect")
    if any(one.name for one in effect.shown):
        axes.legend(lines, [text.shortened(printable(one.name), 20) for one in effect.shown], fontsize=8)
