"""The report's tables, as text."""

from collections.abc import Callable, Sequence
from itertools import groupby, pairwise
from statistics import fmean, median

from nestcore.records.run import Run
from nestcore.records.summary import Outcome
from nestgrad.report import activity, text

_EVENT_WORDS = {"lost": "lost its worker", "ready": "has a worker again"}
_STATISTICS: dict[str, Callable[[list[float]], float]] = {"Mean": fmean, "Median": median, "Slowest": max}


def summary(runs: Sequence[Run]) -> dict[str, list[str]]:
    """A heading, and a cell for each run. Rows that would be empty are left out."""

    def final(cell: Callable[[Outcome], str]) -> Callable[[Run], str]:
        return lambda run: cell(run.outcome) if run.outcome else ""

    def score(name: str) -> Callable[[Run], str]:
        return final(lambda outcome: text.number((outcome.validation or {}).get(name), 4))

    def round_time(statistic: Callable[[list[float]], float]) -> Callable[[Run], str]:
        return lambda run: _round_time(run, statistic)

    rows: dict[str, Callable[[Run], str]] = {
        "Data": lambda run: run.data,
        "Rows × features": lambda run: f"{run.rows:,} × {run.features:,}",
        "Family": lambda run: run.family,
        "Scheme": lambda run: _in_turn(
            [text.scheme_label(line.layout.scheme, line.layout.tolerance) for line in run.rounds]
        ),
        "Workers": lambda run: _in_turn([str(line.layout.workers) for line in run.rounds]),
        "Stored on each": lambda run: text.size(run.data_bytes * (run.tolerance + 1) / run.workers),
        "Injected": lambda run: text.describe(run.faults) if run.faults else "unknown: remote workers",
        "Optimiser": lambda run: run.optimizer,
        "Outcome": _verdict,
        "Warnings": final(lambda outcome: "; ".join(outcome.warnings)),
        "Chosen C": final(lambda outcome: f"{outcome.tuning.best_C:.4g}" if outcome.tuning else ""),
        "Chosen L1 ratio": final(_chosen_ratio),
        "Estimated": final(_estimated),
        "Objective": lambda run: text.number((run.outcome or run.rounds[-1]).objective, 8),
        "Log loss": final(lambda outcome: text.number(outcome.log_loss, 6)),
        "Mean deviance": final(lambda outcome: text.number(outcome.deviance, 6)),
        "Validation log loss": score("log_loss"),
        "Validation accuracy": score("accuracy"),
        "Validation AUC": score("auc"),
        "Validation deviance": score("deviance"),
        "Loading": final(lambda outcome: "" if outcome.load_s is None else text.duration(outcome.load_s)),
        "Rounds": lambda run: f"{len(run.rounds):,}",
        "Rounds issued again": lambda run: f"{sum(line.retries > 0 for line in run.rounds):,}",
        "Workers lost": lambda run: f"{sum(event.kind == 'lost' for event in activity.incidents(run)):,}",
        **{f"{name} round": round_time(statistic) for name, statistic in _STATISTICS.items()},
        "Wall time": final(lambda outcome: text.duration(outcome.wall_s)),
    }
    cells = {name: [cell(run) for run in runs] for name, cell in rows.items()}
    return {name: row for name, row in cells.items() if any(row)}


def _chosen_ratio(outcome: Outcome) -> str:
    tuning = outcome.tuning
    return text.number(tuning.best_l1_ratio, 4) if tuning and len(set(tuning.l1_ratios or ())) > 1 else ""


def _estimated(outcome: Outcome) -> str:
    if not (found := outcome.estimated):
        return ""
    error = text.number(found.get("error"), 3)
    return f"{found.get('name')} = {text.number(found.get('value'), 6)}" + (error and f" ± {error}")


def _round_time(run: Run, statistic: Callable[[list[float]], float]) -> str:
    return text.duration(statistic([line.latency_s for line in run.rounds]))


def _in_turn(values: Sequence[str]) -> str:
    return ", then ".join(value for value, _ in groupby(values))


def _verdict(run: Run) -> str:
    if run.outcome is None:
        return "unfinished: still running, or stopped early"
    return f"{'converged' if run.outcome.converged else 'not converged'}: {run.outcome.reason}"


def parts(run: Run) -> list[list[str]]:
    """For each kind of round, the commonest first: its cluster, its query, how many, and their times."""
    return [
        [str(part.layout), text.query_name(part.rounds[0].query), f"{len(part.rounds):,}"]
        + [_round_time(part, statistic) for statistic in _STATISTICS.values()]
        for part in run.parts()
    ]


def incidents(run: Run) -> list[tuple[float, str]]:
    """Seconds since the first round began, and what happened then."""
    entries = [
        (fault.time, f"chaos fault {number}: {fault.fault}, {fault.target}")
        for number, fault in enumerate(run.chaos, 1)
    ]
    for event in activity.incidents(run):
        subject = "main node" if event.slot is None else f"slot {event.slot}"
        entries.append((event.time, f"{subject} {_EVENT_WORDS.get(event.kind, event.kind)}"))
    for before, line in pairwise(run.rounds):
        if line.layout != before.layout:
            entries.append((line.time, f"from round {line.number}: {line.layout}"))
    return [(time - run.rounds[0].time, what) for time, what in sorted(entries)]


def error_notes(run: Run) -> list[str]:
    """What the run said about the meaning of its standard errors."""
    notes = ((run.outcome and run.outcome.standard_errors) or {}).get("notes")
    return [str(note) for note in notes] if isinstance(notes, list) else []
