"""Plots of round time: the theory, the paper's figures, a plan's trade-off, and measured runs."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from nestcore.records.run import Run
from nestcore.wording import counted
from nestgrad.analysis.comparison import Comparison, finished_times
from nestgrad.analysis.latency import PAPER_WORKERS, RoundTime, horizon_s, paper_faults
from nestgrad.analysis.planner import Plan
from nestgrad.analysis.stopping import Floats
from nestgrad.report import canvas, text
from nestgrad.report.canvas import SCHEME_COLOURS, styled

_POINTS = 400

PAPER_FIGURES = {
    "figure-1": [("uncoded", 0), ("fixed", 3), ("nested", 3)],
    "figure-2": [("uncoded", 0), *(("nested", s) for s in (2, 4, 6)), *(("fixed", s) for s in (1, 2, 4, 6))],
}


def _frame_distribution(axes: Axes, start: float, end: float, unit: str) -> None:
    axes.set(xlim=(start, end), ylim=(0, 1.02), xlabel=f"round time ({unit})", ylabel="rounds finished")
    axes.yaxis.set_major_formatter(PercentFormatter(1))


@styled()
def draw_theory(theories: Sequence[RoundTime]) -> Figure:
    """Schemes on the same cluster, fastest first."""
    figure = Figure(figsize=(7.2, 3.7))
    axes = figure.subplots()
    end_s = horizon_s(theories)
    factor, unit = canvas.time_unit(end_s)
    times = np.linspace(0, end_s, _POINTS)
    curves = sorted(((one.cdf(times), one) for one in theories), key=lambda pair: -pair[0].sum())
    for shares, one in curves:
        verdict = f"mean {text.duration(one.mean)}"
        if one.unfinished >= 0.005:
            verdict = f"{text.percent(one.unfinished)} never finish"
        label = f"{text.marked(one.scheme, one.simulated)}: {verdict}"
        axes.plot(times * factor, shares, color=SCHEME_COLOURS[one.scheme], label=label)
    _frame_distribution(axes, 0, end_s * factor, unit)
    cluster = max(theories, key=lambda one: one.tolerance)
    axes.set_title(
        f"{counted(cluster.workers, 'worker')}, tolerance {cluster.tolerance}\n"
        + text.describe(cluster.faults),
        fontsize=10,
    )
    axes.legend(loc="best")
    return figure


@styled()
def draw_paper_figure(name: str) -> Figure:
    """As in the paper, the line's style is the scheme; here its colour is the tolerance."""
    colours = {
        0: canvas.INK,
        1: canvas.ORANGE,
        2: canvas.GREEN,
        3: canvas.BLUE,
        4: canvas.BLUE,
        6: canvas.RED,
    }
    dashes = {"uncoded": ":", "fixed": "--", "nested": "-"}
    figure = Figure(figsize=(8, 4.4))
    axes = figure.subplots()
    times = np.linspace(2, 18, _POINTS + 1)
    for scheme, tolerance in PAPER_FIGURES[name]:
        axes.plot(
            times,
            RoundTime(scheme, PAPER_WORKERS, tolerance, paper_faults()).cdf(times),
            dashes[scheme],
            color=colours[tolerance],
            label=text.scheme_label(scheme, tolerance),
            clip_on=False,
        )
    axes.set(xlim=(2, 18), ylim=(0, 1), xlabel="t (s)", ylabel="P(T ≤ t)")
    axes.set_title(f"{PAPER_WORKERS} workers, {text.describe(paper_faults())}", pad=12)
    figure.legend(loc="outside lower center", ncols=4, columnspacing=1.2, fontsize=9.5)
    return figure


@styled()
def draw_plan(plan: Plan) -> Figure:
    """Mean round time, and the share of rounds that cannot finish, against tolerance."""
    figure = Figure(figsize=(10, 4))
    speed, risk = figure.subplots(1, 2, sharex=True)
    means = [one.mean_s for one in plan.candidates if one.usually_finishes]
    factor, unit = canvas.time_unit(max(means, default=1))
    floor = plan.max_unfinished / 1000
    for scheme in plan.best:
        own = [one for one in plan.candidates if one.scheme == scheme]
        tolerances, unfinished = np.array([(one.tolerance, one.unfinished) for one in own]).T
        mean = np.array([one.mean_s * factor if one.usually_finishes else math.nan for one in own])
        colour, reliable = SCHEME_COLOURS[scheme], unfinished <= plan.max_unfinished
        dot = 5 if len(own) < 40 else 2.5
        speed.plot(tolerances, mean, "-o", color=colour, markerfacecolor="white", markersize=dot, linewidth=1)
        label = text.marked(scheme, own[0].simulated)
        speed.plot(tolerances[reliable], mean[reliable], "-o", color=colour, markersize=dot, label=label)
        dashes = "--o" if scheme == "nested" else "-o"  # it lies exactly on `fixed`
        risk.plot(
            tolerances, np.maximum(unfinished, floor), dashes, color=colour, markersize=dot, linewidth=1.5
        )
    chosen = plan.recommended
    ring = chosen.tolerance, chosen.mean_s * factor
    speed.plot(*ring, "o", markersize=13, markerfacecolor="none", color=canvas.INK, label="recommended")
    speed.set(title="Mean round time (hollow: too often unfinished)", ylabel=f"time ({unit})", ylim=(0, None))
    risk.axhline(plan.max_unfinished, color=canvas.INK, linestyle=":", linewidth=1, label="--max-unfinished")
    risk.set(title="Rounds that cannot finish", yscale="log", ylim=(floor * 1.5, 1.5))
    canvas.label_logarithmic(risk.yaxis, 1 / floor)
    risk.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    for axes in (speed, risk):
        axes.set_xlabel(f"tolerance (a worker stores tolerance + 1 of {plan.workers:,} shards)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(loc="outside lower center", ncols=7)
    return figure


def measured_horizon_s(times: Floats) -> float:
    """One stalled round must not squeeze all the others against the axis."""
    if not len(times):
        return 1.0
    return 1.1 * float(min(np.quantile(times, 0.998), 4 * np.quantile(times, 0.9))) or 1.0


def plot_measured(axes: Axes, run: Run, comparison: Comparison | None, end_s: float, colour: str) -> None:
    """A run's distribution of round time, under the theory's curve if there is one."""
    factor, unit = canvas.time_unit(end_s)
    grid = np.linspace(0, end_s, 2 * _POINTS)
    shares = np.searchsorted(finished_times(run), grid, side="right") / len(run.rounds)
    axes.step(grid * factor, shares, where="post", color=colour, linewidth=3.2, alpha=0.65, label="measured")
    if comparison:
        kind = "simulation" if comparison.theory.simulated else "theory"
        if comparison.overhead_s is None:
            kind = text.marked("fit", comparison.theory.simulated)
        label, expected = f"{kind} (gap {comparison.gap:.3f})", comparison.theory.cdf(grid[::2])
        axes.plot(grid[::2] * factor, expected, "--", color=canvas.INK, linewidth=1.1, label=label)
    _frame_distribution(axes, 0, end_s * factor, unit)
    axes.legend(
        loc="lower right" if shares[len(shares) * 2 // 3] > 0.35 else "upper left",
        fontsize=9,
        handlelength=1.3,
    )


@styled()
def draw_overlay(comparisons: Sequence[Comparison]) -> Figure:
    """A panel for each run, all on one scale."""
    columns = min(2, len(comparisons))
    rows = math.ceil(len(comparisons) / columns)
    figure = Figure(figsize=(max(6.5, 5 * columns), 3.2 * rows + 0.3))
    end_s = max(measured_horizon_s(finished_times(one.run)) for one in comparisons)
    for index, one in enumerate(comparisons, 1):
        run, axes = one.run, figure.add_subplot(rows, columns, index)
        plot_measured(axes, run, one, end_s, SCHEME_COLOURS[run.scheme])
        label = text.scheme_label(run.scheme, run.tolerance)
        axes.set_title(f"{label}: {counted(len(run.rounds), 'round')}")
    return figure
