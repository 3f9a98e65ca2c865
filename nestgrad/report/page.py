"""One self-contained HTML page about one or more runs."""

import heapq
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from nestcore.errors import InputError
from nestcore.wording import printable
from nestgrad.analysis.comparison import Comparison, can_compare, compare
from nestgrad.analysis.fit import fit_delays
from nestgrad.analysis.latency import RoundTime
from nestgrad.analysis.runlog import Model, Outcome, Run, read_model, read_run
from nestgrad.report import canvas, charts, text, timeline
from nestgrad.report.charts import Shown

_COEFFICIENTS = 12
_CLASSES = 20
_INCIDENTS = 500
_EVENT_WORDS = {"lost": "lost its worker", "ready": "has a worker again"}


@dataclass(frozen=True, slots=True)
class _Coefficient:
    feature: str
    towards: str
    value: float


def write_report(folders: Iterable[str | os.PathLike[str]], out: str | os.PathLike[str]) -> None:
    """Write a page about the runs in `folders` to the file `out`. It needs no network and no script."""
    path = Path(out)
    if path.is_dir() or path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write the report to {path}: name a file that ends in .html")
    runs = [read_run(folder) for folder in ([folders] if isinstance(folders, str) else folders)]
    if not runs:
        raise InputError("a report needs the folder of at least one run")
    page = _render(_present(runs))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")


def _present(runs: Sequence[Run]) -> list[Shown]:
    """Name runs by what tells their folders apart, and colour them by scheme if that does."""
    paths = [Path(os.path.abspath(run.folder)) for run in runs]
    shared = os.path.commonpath([path.parent for path in paths])
    by_scheme = len({run.scheme for run in runs}) == len(runs)
    return [
        Shown(
            run,
            printable(str(path.relative_to(shared))),
            canvas.SCHEME_COLOURS[run.scheme] if by_scheme else canvas.PALETTE[index % len(canvas.PALETTE)],
            *_theory(run),
        )
        for index, (run, path) in enumerate(zip(runs, paths, strict=True))
    ]


def _theory(run: Run) -> tuple[Comparison | None, str]:
    if can_compare(run):
        comparison = compare(run)
        return (
            comparison,
            f"the injected delays, plus {text.duration(comparison.overhead_s or 0)} of measured overhead",
        )
    try:
        fit = fit_delays(run)
    except InputError:
        return None, "none: too few rounds to fit the delay model"
    theory = RoundTime(run.scheme, run.workers, run.tolerance, fit.faults)
    return Comparison(run, theory), f"fitted to this run: {text.describe(fit.faults)}"


def _render(shown: Sequence[Shown]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"printable": printable, "duration": text.duration, "percent": text.percent}
    template = resources.files(__package__).joinpath("page.html.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        shown=shown,
        summary=_summary(shown),
        convergence=_svg(charts.draw_convergence(shown)),
        round_times=_svg(charts.draw_round_times(shown)),
        layers=_svg(charts.draw_layers(shown)),
        details=[_details(one) for one in shown],
        incident_limit=_INCIDENTS,
        class_limit=_CLASSES,
    )


def _svg(figure: Figure) -> Markup:
    return Markup(canvas.inline_svg(figure))  # matplotlib has escaped every label


def _summary(shown: Sequence[Shown]) -> dict[str, list[str]]:
    def final(cell: Callable[[Outcome], str]) -> Callable[[Run], str]:
        return lambda run: cell(run.outcome) if run.outcome else ""

    def score(name: str) -> Callable[[Run], str]:
        return final(lambda outcome: _number(outcome.validation[name], 4) if outcome.validation else "")

    def round_time(statistic: Callable[[list[float]], float | np.floating]) -> Callable[[Run], str]:
        return lambda run: text.duration(float(statistic([line.latency_s for line in run.rounds])))

    rows: dict[str, Callable[[Run], str]] = {
        "Data": lambda run: run.data,
        "Rows × features": lambda run: f"{run.rows:,} × {run.features:,}",
        "Scheme": lambda run: text.scheme_label(run.scheme, run.tolerance),
        "Workers": lambda run: str(run.workers),
        "Stored on each": lambda run: text.size(run.data_bytes * (run.tolerance + 1) / run.workers),
        "Injected": lambda run: text.describe(run.faults) if run.faults else "unknown: remote workers",
        "Optimiser": lambda run: run.optimizer,
        "Outcome": _verdict,
        "Objective": lambda run: _number((run.outcome or run.rounds[-1]).objective, 8),
        "Log loss": final(lambda outcome: _number(outcome.log_loss, 6)),
        "Validation log loss": score("log_loss"),
        "Validation accuracy": score("accuracy"),
        "Validation AUC": score("auc"),
        "Rounds": lambda run: f"{len(run.rounds):,}",
        "Rounds issued again": lambda run: f"{sum(line.retries > 0 for line in run.rounds):,}",
        "Workers lost": lambda run: f"{Counter(event.kind for event in timeline.incidents(run))['lost']:,}",
        "Mean round": round_time(np.mean),
        "Median round": round_time(np.median),
        "Slowest round": round_time(max),
        "Wall time": final(lambda outcome: text.duration(outcome.wall_s)),
    }
    cells = {name: [cell(one.run) for one in shown] for name, cell in rows.items()}
    return {name: row for name, row in cells.items() if any(row)}


def _verdict(run: Run) -> str:
    if run.outcome is None:
        return "unfinished: still running, or stopped early"
    return f"{'converged' if run.outcome.converged else 'not converged'}: {run.outcome.reason}"


def _number(value: float, digits: int) -> str:
    return "" if math.isnan(value) else f"{value:.{digits}g}"


def _details(one: Shown) -> dict[str, object]:
    run, model = one.run, read_model(one.run.folder)
    return {
        "shown": one,
        "overview": _svg(timeline.draw_overview(run)),
        "close_up": _svg(timeline.draw_close_up(run, timeline.close_up_rounds(run))),
        "incidents": _incidents(run),
        "model": model,
        "coefficients": _largest(model) if model else [],
    }


def _incidents(run: Run) -> list[tuple[float, str]]:
    """Seconds since the first round began, and what happened then."""
    entries = [
        (fault.time, f"chaos fault {number}: {fault.fault}, {fault.target}")
        for number, fault in enumerate(run.chaos, 1)
    ]
    for event in timeline.incidents(run):
        subject = "main node" if event.slot is None else f"slot {event.slot}"
        entries.append((event.time, f"{subject} {_EVENT_WORDS.get(event.kind, event.kind)}"))
    return [(time - run.rounds[0].time, what) for time, what in sorted(entries)]


def _largest(model: Model) -> list[_Coefficient]:
    classes = model.classes[-len(model.coef) :]  # a binary model's one row is the second class's
    cells = (
        (feature, towards, value)
        for towards, row in zip(classes, model.coef, strict=True)
        for feature, value in zip(model.features, row, strict=True)
        if value
    )
    return [
        _Coefficient(*cell) for cell in heapq.nlargest(_COEFFICIENTS, cells, key=lambda cell: abs(cell[2]))
    ]
