"""The report's view of the model: its largest coefficients, the choice of C, and the validation curves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nestcore.records.summary import Tuning
from nestcore.wording import printable
from nestdata.model import Model
from nestgrad.report import canvas, text
from nestgrad.report.canvas import styled
from nestgrad.report.charts import WIDTH

_COEFFICIENTS = 12
_MOST_TICKS = 12


@dataclass(frozen=True, slots=True)
class Coefficient:
    feature: str
    towards: str
    """The class that it speaks for, if there are classes."""
    value: float
    error: float | None

    @property
    def margin(self) -> float:
        """Half the width of the 95% interval."""
        return math.nan if self.error is None else NormalDist().inv_cdf(0.975) * self.error


def largest_coefficients(model: Model) -> list[Coefficient]:
    # A binary model's one row is the second class's.
    classes = [printable(str(label)) for label in model.encoding.classes[-len(model.coef) :]] or [""]
    features, coefficients = model.encoding.features, []
    for place in np.argsort(-np.abs(model.coef), axis=None, kind="stable")[:_COEFFICIENTS].tolist():
        row, column = divmod(place, model.coef.shape[1])
        error = float(model.standard_errors.coef[row, column]) if model.standard_errors else math.nan
        if value := float(model.coef[row, column]):
            name = printable(features[column])
            coefficients.append(Coefficient(name, classes[row], value, error if error < math.inf else None))
    return coefficients


@styled()
def draw_intervals(coefficients: Sequence[Coefficient]) -> Figure:
    figure = Figure(figsize=(4.8, 0.8 + 0.28 * len(coefficients)))
    axes, places = figure.subplots(), range(len(coefficients))
    values, margins = [one.value for one in coefficients], [one.margin for one in coefficients]
    axes.axvline(0, color=canvas.INK, linewidth=0.8)
    axes.errorbar(values, places, xerr=margins, fmt="o", color=canvas.BLUE, markersize=5, elinewidth=1.5)
    several = len({one.towards for one in coefficients}) > 1
    names = [f"{one.feature}: {one.towards}" if several else one.feature for one in coefficients]
    axes.set_yticks(places, [text.shortened(name, 26) for name in names])
    axes.set(xlabel="coefficient, 95% interval", ylim=(len(coefficients) - 0.5, -0.5))
    return figure


@styled()
def draw_tuning(tuning: Tuning) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.4))
    axes = figure.subplots()
    # No penalty has no place on a logarithmic axis, so it stands one step beyond the others.
    places = np.log10(np.maximum(tuning.Cs, 1e-300))
    finite = np.unique(places[np.isfinite(places)])
    step = np.ptp(finite) / (len(finite) - 1) if len(finite) > 1 else 1
    places[np.isinf(places)] = (finite.max() if len(finite) else 0) + step
    scores = np.array(tuning.scores)
    given = np.array(tuning.l1_ratios or np.zeros(len(places)))
    ratios = {ratio: np.flatnonzero(given == ratio) for ratio in np.unique(given).tolist()}
    for own in ratios.values():
        by_fold = np.array(tuning.fold_scores)[own]
        folds = axes.plot(places[own], by_fold, color=canvas.GREY, linewidth=0.7, alpha=0.6)
    folds[0].set_label(f"each of {tuning.folds} folds")
    for (ratio, own), colour in zip(ratios.items(), cycle(canvas.PALETTE)):
        label = f"their mean at L1 ratio {ratio:g}" if len(ratios) > 1 else "their mean"
        axes.plot(places[own], scores[own], "-o", color=colour, markersize=5, label=label)
    if short := [index for index, converged in enumerate(tuning.converged[: len(places)]) if not converged]:
        axes.plot(places[short], scores[short], "X", color=canvas.RED, markersize=8, label="not converged")
    chosen, label = np.equal(tuning.Cs, tuning.best_C), f"chosen: C = {tuning.best_C:.4g}"
    chosen &= len(ratios) == 1 or given == tuning.best_l1_ratio
    axes.plot(places[chosen], scores[chosen], "o", ms=13, mfc="none", color=canvas.INK, label=label)
    ticks = np.unique(places, return_index=True)[1]
    ticks = ticks[:: math.ceil(len(ticks) / _MOST_TICKS)]
    axes.set_xticks(places[ticks], [f"{tuning.Cs[at]:.3g}" for at in ticks])
    axes.set(xlabel="C", ylabel=f"held-out {printable(tuning.metric).replace('_', ' ')}")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


@styled()
def draw_validation(curves: Sequence[Mapping[str, Any]]) -> Figure:
    """The ROC curves if there are classes, and the calibration curves."""
    figure = Figure(figsize=(WIDTH, 4.2))
    first, second = figure.subplots(1, 2)
    ranked = any(curve.get("roc") for curve in curves)
    calibration = second if ranked else first
    handles, labels = [], []
    for curve, (dashes, colour) in zip(curves, cycle((d, c) for d in ("-", "--") for c in canvas.PALETTE)):
        if points := curve.get("calibration"):
            calibration.plot(*np.transpose(points), dashes, marker="o", color=colour, ms=4, linewidth=1.3)
        if points := curve.get("roc"):
            handles += first.plot(*np.transpose(points), dashes, color=colour, clip_on=False)
            name = text.shortened(printable(curve.get("class") or ""), 24)
            labels.append(f"{name}: AUC {curve.get('auc', math.nan):.4f}")
    if ranked:
        _frame(first, "ROC", "false positive rate", "true positive rate", (0, 1))
        _frame(second, "Calibration", "predicted probability", "observed share", (-0.02, 1.02))
        first.legend(handles, labels, loc="lower right", fontsize=9)
    else:
        ends = (*first.get_xlim(), *first.get_ylim())
        _frame(first, "Calibration", "predicted mean", "observed mean", (min(ends), max(ends)))
        second.set_axis_off()
    return figure


def _frame(axes: Axes, title: str, xlabel: str, ylabel: str, limits: tuple[float, float]) -> None:
    axes.plot(limits, limits, ":", color=canvas.GREY, linewidth=1, zorder=1)
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel, xlim=limits, ylim=limits)
