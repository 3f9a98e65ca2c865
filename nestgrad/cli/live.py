"""The live view on a terminal: the objective, the round time, the layer, and how far each worker got."""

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

from nestgrad.mainnode.cluster.round import Outcome
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.optimisers.objective import Point
from nestgrad.mainnode.settings import Settings

_BARS = "▁▂▃▄▅▆▇█"
_MOST_CELLS = 16
"""Beyond this many tasks a slot shows a number instead of a cell for each."""
_MOST_LABELLED_SLOTS = 48


class LiveView(Observer):
    def __init__(self, settings: Settings) -> None:
        self._settings, self._console = settings, Console(stderr=True, highlight=False)
        self._latest: tuple[Outcome, Point, float] | None = None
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

    def round_ended(self, outcome: Outcome, point: Point, started_at: float) -> None:
        self._times_s.append(outcome.latency_s)
        self._total_s += outcome.latency_s
        self._layers[outcome.layer] += 1
        self._latest = outcome, point, time.monotonic()

    def render(self) -> RenderableType:
        """Runs on rich's thread, so it works from copies."""
        if self._latest is None:
            return Text("")
        outcome, point, ended_at = self._latest
        times_s, layers = list(self._times_s), dict(self._layers)
        rounds, running_s = sum(layers.values()), time.monotonic() - ended_at
        spark = "".join(_BARS[math.ceil(len(_BARS) * (t / max(times_s))) - 1] for t in times_s)
        commonest = sorted(sorted(layers, key=layers.__getitem__)[-6:])
        facts = Table.grid(padding=(0, 2))
        facts.add_column(style="bold")
        facts.add_column(min_width=12)
        facts.add_column(style="dim", no_wrap=True)
        facts.add_row(
            "round", str(outcome.round), f"the next has run for {running_s:.0f} s" if running_s > 2 else ""
        )
        facts.add_row(
            "objective",
            f"{point.objective:.9g}",
            f"gradient {point.optimality:.1e}, goal {self._settings.tol:g}",
        )
        facts.add_row(
            "round time",
            f"{1e3 * outcome.latency_s:.1f} ms",
            f"mean {1e3 * self._total_s / rounds:.1f} ms  {spark}",
        )
        facts.add_row(
            "layer", str(outcome.layer), "  ".join(f"{k}: {layers[k] / rounds:.0%}" for k in commonest)
        )
        slots = [self._slot(outcome, slot) for slot in range(self._settings.workers)]
        legend = Text.assemble(
            ("■ ", "green"),
            "used  ",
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

    def _slot(self, outcome: Outcome, slot: int) -> Text:
        done, depth = len(outcome.progress_s[slot]), self._settings.tolerance + 1
        used = slot in outcome.responders
        missing = not used and (slot in outcome.absent or slot in outcome.overdue)
        style = "green" if used else "red" if missing else "yellow"
        if self._settings.workers > _MOST_LABELLED_SLOTS:
            return Text("✗" if missing else str(done), style)
        if depth > _MOST_CELLS:
            cells = f"{done}/{depth}"
        else:
            cells = ("■" if used else "▪") * done + ("✗" if missing else "·") * (depth - done)
        return Text.assemble(f"slot {slot:<2} ", (cells, style))
