"""The live view on a terminal: loading, the objective, the round time, and how far each worker got."""

import contextlib
import math
import time
from collections import Counter, deque
from collections.abc import Iterator

from rich.columns import Columns
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from nestcore.schemes import SCHEMES
from nestcore.wording import counted
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.observer import Loading, Observer
from nestgrad.mainnode.optimisers.objective import Point
from nestgrad.mainnode.settings import Settings
from nestgrad.report.text import query_name, size

_BARS = "▁▂▃▄▅▆▇█"
_MOST_CELLS = 16
"""Beyond this many tasks a slot shows a number instead of a cell for each."""
_MOST_LABELLED_SLOTS = 48
_LOADING_CELLS = 24


class LiveView(Observer):
    def __init__(self, settings: Settings) -> None:
        self._settings, self._console = settings, Console(stderr=True, highlight=False)
        self._pooled = SCHEMES[settings.scheme].pooled
        self._loading: Loading | None = None
        self._latest: tuple[DecodedRound, float] | None = None
        self._fit = ("", "")
        """The objective and the gradient, from the latest round that had them."""
        self._times_s: deque[float] = deque(maxlen=32)
        self._layers: Counter[int] = Counter()
        self._total_s = 0.0

    @property
    def can_be_shown(self) -> bool:
        return not self._console.is_dumb_terminal and self._console.encoding.startswith("utf")

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        with Live(
            console=self._console, get_renderable=self.render, refresh_per_second=6, redirect_stdout=False
        ):
            yield

    def loading(self, progress: Loading) -> None:
        self._loading = progress

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        self._times_s.append(outcome.latency_s)
        self._total_s += outcome.latency_s
        self._layers[outcome.layer] += 1
        if math.isfinite(point.objective):
            gradient = f"gradient {point.optimality:.1e}, goal {self._settings.tol:g}"
            self._fit = f"{point.objective:.9g}", gradient if math.isfinite(point.optimality) else ""
        self._latest = outcome, time.monotonic()

    def render(self) -> RenderableType:
        """Runs on rich's thread, so it works from copies."""
        if self._latest is None:
            return _loading_line(self._loading) if self._loading else Text("")
        outcome, ended_at = self._latest
        times_s, layers = list(self._times_s), dict(self._layers)
        rounds, running_s = sum(layers.values()), time.monotonic() - ended_at
        spark = "".join(_BARS[math.ceil(len(_BARS) * (t / max(times_s))) - 1] for t in times_s)
        commonest = sorted(sorted(layers, key=layers.__getitem__)[-6:])
        facts = Table.grid(padding=(0, 2))
        facts.add_column(style="bold")
        facts.add_column(min_width=12)
        facts.add_column(style="dim", no_wrap=True)
        running = f"; the next has run for {running_s:.0f} s" if running_s > 2 else ""
        facts.add_row("round", str(outcome.round), query_name(outcome.query.kind) + running)
        facts.add_row("objective", *self._fit)
        facts.add_row(
            "round time",
            f"{1e3 * outcome.latency_s:.1f} ms",
            f"mean {1e3 * self._total_s / rounds:.1f} ms  {spark}",
        )
        if self._pooled:
            helped = sum(_helped(outcome, slot) for slot in range(len(outcome.used)))
            facts.add_row("groups", str(sum(map(len, outcome.used))), f"{helped} done for another worker")
        else:
            shares = "  ".join(f"{layer}: {layers[layer] / rounds:.0%}" for layer in commonest)
            facts.add_row("layer", str(outcome.layer), shares)
        slots = [self._slot(outcome, slot) for slot in range(len(outcome.progress_s))]
        legend = Text.assemble(
            ("■ ", "green"),
            "used  ",
            *((("+ ", "cyan"), "done for another  ") if self._pooled else ()),
            ("▪ ", "yellow"),
            "not needed  · unfinished  ",
            ("✗ ", "red"),
            "lost or overdue",
            style="dim",
        )
        return Group(
            Text(""),
            facts,
            Columns(slots, padding=(0, 3 if len(slots) <= _MOST_LABELLED_SLOTS else 1)),
            legend,
        )

    def _slot(self, outcome: DecodedRound, slot: int) -> Text:
        done, used = len(outcome.progress_s[slot]), outcome.used[slot]
        missing = not used and (slot in outcome.absent or slot in outcome.overdue)
        style = "green" if used else "red" if missing else "yellow"
        if len(outcome.progress_s) > _MOST_LABELLED_SLOTS:
            return Text("✗" if missing else str(done), style)
        depth = self._settings.tolerance + 1
        if self._pooled:  # spares work in further slots, which have no groups of their own
            done, depth = outcome.own[slot], outcome.groups * (slot < self._settings.workers)
        line = Text(f"slot {slot:<2} ")
        if depth > _MOST_CELLS:
            line.append(f"{done}/{depth}", style)
        else:
            for task in range(done):
                line.append(*(("■", "green") if task in used else ("▪", "yellow")))
            line.append(*(("✗" * (depth - done), "red") if missing else ("·" * (depth - done), "dim")))
        if self._pooled:  # always as wide, or the columns would jump from round to round
            helped = _helped(outcome, slot)
            line.append(f"+{helped:<2}" if helped else "   ", "cyan")
        return line


def _helped(outcome: DecodedRound, slot: int) -> int:
    return sum(task >= outcome.own[slot] for task in outcome.used[slot])


def _loading_line(progress: Loading) -> Text:
    line = Text.assemble(("loading  ", "bold"), counted(progress.rows, "row"))
    if progress.bytes or progress.total_bytes:  # the bundled samples come from no file
        line.append(f", {size(progress.bytes)}")
    if total := progress.total_bytes:
        filled = min(_LOADING_CELLS, _LOADING_CELLS * progress.bytes // total)
        line.append(f" of {size(total)}  ")
        line.append("━" * filled, "green")
        line.append("─" * (_LOADING_CELLS - filled), "dim")
    return line
