"""Plots of what each slot did: in every round of a run, and task by task around its first fault."""

from collections.abc import Callable, Iterable, Sequence
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from nestcore.records.rounds import Round
from nestcore.records.run import Run
from nestgrad.report import canvas, text
from nestgrad.report.activity import SlotState, incidents, slot_states, task_bars
from nestgrad.report.canvas import styled
from nestgrad.report.charts import WIDTH

_STATES = {
    SlotState.USED: ("result used", "#8fbfe0"),
    SlotState.TAKEN_OVER: ("done for another", "#4dbb9b"),
    SlotState.NOT_NEEDED: ("not needed", "#d9dee4"),
    SlotState.BEHIND: ("left behind", "#f7d98b"),
    SlotState.SILENCED: ("silenced by --fail-prob", "#e68a00"),
    SlotState.OVERDUE: ("result overdue", "#9c4f96"),
    SlotState.ABSENT: ("no worker", "#c8372d"),
    SlotState.NO_SLOT: ("", "#ffffff"),
}
_QUERY_COLOURS = ("#a9b1bb", "#46505c", "#b59a6a", "#7f74b5", "#6a9a9a")
_EVENT_MARKS = {"lost": ("X", "worker lost"), "ready": ("o", "worker ready")}
_MAX_COLUMNS = 1500


@styled()
def draw_overview(run: Run) -> Figure:
    """A column for each round, under a strip with its time."""
    slots = _slots(run.rounds)
    height = _lanes_height(slots)
    figure = Figure(figsize=(WIDTH, height + 2.3))
    strip, axes = figure.subplots(2, sharex=True, height_ratios=(1.1, height))
    count = len(run.rounds)
    edges = np.arange(count + 1) + 0.5

    latency_s = np.array([line.latency_s for line in run.rounds])
    states = np.array([slot_states(run, line, slots) for line in run.rounds])
    # More rounds than pixels: a column shows its longest round, and its rounds' colours mixed.
    columns = np.split(np.arange(count), np.linspace(0, count, min(count, _MAX_COLUMNS) + 1, dtype=int)[1:-1])
    colours = np.array([to_rgb(colour) for _, colour in _STATES.values()])
    image = np.stack([colours[states[rounds]].mean(axis=0) for rounds in columns], axis=1)
    extent = (0.5, count + 0.5, slots - 0.5, -0.5)
    axes.imshow(image, aspect="auto", interpolation="none", extent=extent)

    factor, unit = canvas.time_unit(float(np.median(latency_s)))
    longest = np.array([latency_s[rounds].max() for rounds in columns]) * factor
    kinds = np.array([text.query_name(run.rounds[at[latency_s[at].argmax()]].query) for at in columns])
    queries = sorted(set(kinds), key=lambda query: (query != "gradient", query))
    for query, colour in zip(queries, cycle(_QUERY_COLOURS)):
        label = f"{query} round" if len(queries) > 1 else ""
        steps = np.linspace(edges[0], edges[-1], len(columns) + 1)
        strip.stairs(np.where(kinds == query, longest, 0), steps, fill=True, color=colour, label=label)
    strip.set(ylabel=f"time ({unit})")
    if longest.max() > 20 * np.median(longest) and longest.min() > 0:
        strip.set(yscale="log", ylim=(longest.min() / 2, longest.max() * 2))
        canvas.label_logarithmic(strip.yaxis, np.inf)
    strip.grid(False, axis="x")
    retried = [index for index, rounds in enumerate(columns) if any(run.rounds[i].retries for i in rounds)]
    if retried:
        centres = 0.5 + (np.array(retried) + 0.5) * count / len(columns)
        strip.plot(centres, longest[retried], ".", color=canvas.INK, markersize=4, label="issued again")

    starts = np.maximum.accumulate([line.time for line in run.rounds])
    clock = np.append(starts, starts[-1] + latency_s[-1])
    _frame_slots(axes, slots, "round")
    axes.set_xlim(edges[0], edges[-1])
    _mark_faults(axes, run, lambda time: float(np.interp(time, clock, edges)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    # A resumed run repeats the rounds after its checkpoint, so a column's place is not its number.
    axes.xaxis.set_major_formatter(lambda x, _: str(run.rounds[int(x) - 1].number) if 1 <= x <= count else "")
    _legend(figure, map(SlotState, np.unique(states)))
    return figure


@styled()
def draw_close_up(run: Run, rounds: Sequence[Round]) -> Figure:
    """A bar for each task, from the flag before it to its own."""
    slots = _slots(rounds)
    figure = Figure(figsize=(WIDTH, _lanes_height(slots) + 1.3))
    axes = figure.subplots()
    origin, end = min(line.time for line in rounds), max(line.time + line.latency_s for line in rounds)
    factor, unit = canvas.time_unit(end - origin)

    def place(time: float) -> float | None:
        return (time - origin) * factor if origin <= time <= end else None

    bars = task_bars(run, rounds, origin, end)
    for state in sorted(bars):  # outages come last, over the tasks that they interrupted
        corners = [
            [(left, slot - 0.38), (right, slot - 0.38), (right, slot + 0.38), (left, slot + 0.38)]
            for slot, left, right in np.array(bars[state]) * (1, factor, factor)
        ]
        outline = 0.8 if slots <= 32 else 0
        axes.add_collection(
            PolyCollection(corners, facecolor=_STATES[state][1], edgecolor="white", lw=outline)
        )
    for line in rounds:
        axes.axvline((line.time - origin) * factor, color=canvas.INK, linewidth=0.7)
    room = (end - origin) / 45
    named = [line for line in rounds if line.latency_s > room]
    heading = axes.secondary_xaxis("top")
    heading.set_xticks(
        [(line.time - origin + line.latency_s / 2) * factor for line in named],
        [_heading(line, line.latency_s / room) for line in named],
    )
    heading.tick_params(length=0, pad=13 if run.chaos else 4)
    _frame_slots(axes, slots, f"time ({unit})")
    axes.set_xlim(0, (end - origin) * factor or 1)
    _mark_faults(axes, run, place)
    _legend(figure, sorted(bars))
    return figure


def _heading(line: Round, room: float) -> str:
    if (query := text.query_name(line.query)) != "gradient" and room > 4 + len(query) / 2.5:
        return f"round {line.number}, {query}"
    return f"round {line.number}" if room > 4 else str(line.number)


def _mark_faults(axes: Axes, run: Run, place: Callable[[float], float | None]) -> None:
    """`place` turns Unix time into a position on the axis, or None if that moment is not shown."""
    events = [(x, event) for event in incidents(run) if (x := place(event.time)) is not None]
    for kind, (marker, label) in _EVENT_MARKS.items():
        points = [(x, event.slot) for x, event in events if event.kind == kind and event.slot is not None]
        if points:
            face = canvas.INK if kind == "lost" else "white"
            xs, slots = np.transpose(points)
            axes.plot(xs, slots, marker, color=canvas.INK, mfc=face, mew=0.8, label=label, clip_on=False)
    for x, event in events:
        if event.kind == "resumed":
            axes.axvline(x, color=canvas.GREEN, linewidth=2, label="main node resumed")
    left, right = axes.get_xlim()
    free_from = -np.inf
    for number, fault in enumerate(run.chaos, 1):
        if (x := place(fault.time)) is None:
            continue
        axes.axvline(x, color=canvas.INK, linestyle=":", linewidth=1.2, label="chaos fault, by number")
        if x >= free_from:  # the page's table names every fault; here a number that would overlap is left out
            top = axes.get_xaxis_transform()
            axes.text(x, 1.01, str(number), transform=top, ha="center", va="bottom", size=8, weight="bold")
            free_from = x + (right - left) / 55


def _frame_slots(axes: Axes, slots: int, xlabel: str) -> None:
    axes.set(xlabel=xlabel, ylabel="slot", ylim=(slots - 0.5, -0.5))
    axes.yaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    axes.grid(False)
    if slots <= 32:
        for slot in range(1, slots):
            axes.axhline(slot - 0.5, color="white", linewidth=1.5)


def _slots(rounds: Sequence[Round]) -> int:
    return max(len(line.progress_s) for line in rounds)


def _lanes_height(slots: int) -> float:
    return min(5.0, max(0.9, 0.24 * slots))


def _legend(figure: Figure, states: Iterable[SlotState]) -> None:
    looks = (_STATES[state] for state in states)
    entries: dict[str, Artist] = {label: Patch(facecolor=colour) for label, colour in looks if label}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=len(entries) if len(entries) <= 7 else 5,
        fontsize=9,
    )
