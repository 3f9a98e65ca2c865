"""One self-contained HTML page about one or more runs."""

import os
from collections.abc import Iterable, Sequence
from importlib import resources
from itertools import islice
from pathlib import Path

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from nestcore.errors import InputError
from nestcore.records.files import RunFiles
from nestcore.records.run import Run, read_run
from nestcore.wording import printable
from nestdata.model import load_model
from nestgrad.analysis.comparison import Comparison, can_compare, compare
from nestgrad.analysis.fit import fit_delays
from nestgrad.analysis.latency import RoundTime
from nestgrad.report import activity, canvas, charts, effects, quality, tables, text, timeline
from nestgrad.report.charts import Shown

_CLASSES = 20
_INCIDENTS = 500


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
    part = run.parts()[0]
    theory = RoundTime(part.scheme, part.workers, part.tolerance, fit.faults)
    return Comparison(part, theory), f"fitted to this run: {text.describe(fit.faults)}"


def _render(shown: Sequence[Shown]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"printable": printable, "duration": text.duration, "percent": text.percent}
    environment.filters["query_name"] = text.query_name
    template = resources.files(__package__).joinpath("page.html.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        shown=shown,
        summary=tables.summary([one.run for one in shown]),
        convergence=_svg(charts.draw_convergence(shown)),
        round_times=_svg(charts.draw_round_times(shown)),
        layers=_svg(charts.draw_layers(shown)),
        details=[_details(one) for one in shown],
        incident_limit=_INCIDENTS,
        class_limit=_CLASSES,
    )


def _svg(figure: Figure) -> Markup:
    return Markup(canvas.inline_svg(figure))  # matplotlib has escaped every label


def _details(one: Shown) -> dict[str, object]:
    run, path = one.run, RunFiles(one.run.folder).model
    model = load_model(path) if path.is_file() else None
    coefficients = quality.largest_coefficients(model) if model else []
    tuning, curves = run.outcome and run.outcome.tuning, run.outcome and run.outcome.validation_curves
    with_errors = any(coefficient.error is not None for coefficient in coefficients)
    found = effects.term_effects(model, effects.stored_covariances(run)) if model else ()
    terms = list(islice(found, effects.MOST_TERMS + 1))
    return {
        "shown": one,
        "parts": tables.parts(run),
        "overview": _svg(timeline.draw_overview(run)),
        "close_up": _svg(timeline.draw_close_up(run, activity.close_up_rounds(run))),
        "incidents": tables.incidents(run),
        "model": model,
        "coefficients": coefficients,
        "intervals": with_errors and _svg(quality.draw_intervals(coefficients)),
        "effects": [(one.term, _svg(effects.draw_effect(one))) for one in terms[: effects.MOST_TERMS]],
        "has_more_effects": len(terms) > effects.MOST_TERMS,
        "error_notes": tables.error_notes(run),
        "tuning": tuning and _svg(quality.draw_tuning(tuning)),
        "validation": curves and _svg(quality.draw_validation(curves)),
    }
