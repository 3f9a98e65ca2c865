"""The report's plots of several runs side by side: convergence, round time and layers."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from nestcore.batch import Floats
from nestcore.records.run import Run
from nestgrad.analysis.comparison import Comparison, finished_times
from nestgrad.report import canvas, text
from nestgrad.report.canvas import styled
from nestgrad.report.curves import measured_horizon_s, plot_measured

WIDTH = 11


@dataclass(frozen=True, slots=True)
class Shown:
    """A run as the page presents it."""

    run: Run
    name: str
    colour: str
    comparison: Comparison | None
    theory_note: str

    @property
    def compared(self) -> Run:
        """The rounds that are alike enough to have one distribution."""
        return self.comparison.run if self.comparison else self.run.parts()[0]


def _legend(figure: Figure, shown: Sequence[Shown], handles: Sequence[Any]) -> None:
    if len(shown) > 1:
        names = [text.shortened(one.name, 30) for one in shown]
        columns = min(len(shown), 110 // (max(map(len, names)) + 8))
        figure.legend(handles, names, loc="outside lower center", ncols=columns)


def _descent(run: Run) -> Floats:
    """The objective of each round, or NaN where it has none that belongs to the final fit."""
    objective = np.array([line.objective for line in run.rounds], float)
    # Until the folds have had their last round, the objective is theirs, and that of other penalties.
    objective[: max((at for at, line in enumerate(run.rounds, 1) if line.query == "folds"), default=0)] = (
        math.nan
    )
    if run.optimizer not in ("gd", "nesterov"):  # steps that were tried and rejected are no part of it
        objective = np.where(np.isnan(objective), math.nan, np.fmin.accumulate(objective))
    objective[np.abs(objective) > 1e100] = math.nan  # past this, laying out an axis overflows
    return objective


@styled()
def draw_convergence(shown: Sequence[Shown]) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.8))
    by_round, by_time = figure.subplots(1, 2)
    elapsed_s = [np.cumsum([line.latency_s for line in one.run.rounds]) for one in shown]
    factor, unit = canvas.time_unit(max(times[-1] for times in elapsed_s))
    for one, times in zip(shown, elapsed_s, strict=True):
        known = ~np.isnan(objective := _descent(one.run))
        numbers, objective = np.array([line.number for line in one.run.rounds])[known], objective[known]
        look: dict[str, Any] = {"color": one.colour, "marker": "o" if len(numbers) < 30 else "", "ms": 4}
        by_round.plot(numbers, objective, **look)
        excess = objective - objective.min(initial=math.inf)
        excess[excess <= 1e-15 * np.abs(objective)] = math.nan  # only rounding is left
        by_time.plot(times[known] * factor, excess, **look)
    for axes in (by_round, by_time):
        low, high = axes.dataLim.intervaly
        if 1e-100 < low < high / 5:
            axes.set_yscale("log")
            canvas.label_logarithmic(axes.yaxis, high / low)
    by_round.set(xlabel="round", ylabel="objective")
    by_round.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    by_time.set(xlabel=f"time spent in rounds ({unit})", ylabel="above the run's lowest objective")
    _legend(figure, shown, by_round.lines)
    return figure


@styled()
def draw_round_times(shown: Sequence[Shown]) -> Figure:
    """A panel for each run, all on one scale unless their speeds are too different for that."""
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(WIDTH, 3.4 if rows == 1 else 2.8 * rows))
    parts = [one.compared for one in shown]
    ends_s = [measured_horizon_s(finished_times(part)) for part in parts]
    if max(ends_s) < 5 * min(ends_s):
        ends_s = [max(ends_s)] * len(shown)
    for index, (one, part, end_s) in enumerate(zip(shown, parts, ends_s, strict=True), 1):
        axes = figure.add_subplot(rows, columns, index)
        plot_measured(axes, part, one.comparison, end_s, one.colour)
        axes.set_title(text.shortened(one.name, 100 // columns))
    return figure


@styled()
def draw_layers(shown: Sequence[Shown]) -> Figure:
    figure = Figure(figsize=(WIDTH, 3))
    axes = figure.subplots()
    deepest = max(line.layer for one in shown for line in one.run.rounds)
    layers, width = np.arange(deepest + 1), 0.8 / len(shown)
    for index, one in enumerate(shown):
        counts = Counter(line.layer for line in one.run.rounds)
        shares = [counts[layer] / len(one.run.rounds) for layer in range(deepest + 1)]
        bars = axes.bar(layers - 0.4 + (index + 0.5) * width, shares, 0.92 * width, color=one.colour)
        if len(shown) * len(layers) <= 24:
            axes.bar_label(bars, [_bar_label(share) for share in shares], padding=2, fontsize=9)
    axes.set(xlabel="deepest layer used", ylabel="rounds", xlim=(-0.5, max(deepest, 1) + 0.5))
    axes.margins(y=0.1)
    axes.grid(False, axis="x")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    _legend(figure, shown, axes.containers)
    return figure


def _bar_label(share: float) -> str:
    return "" if not share else "<1%" if share < 0.01 else f"{share:.0%}"
