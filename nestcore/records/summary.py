"""run.json, which says what a run is, and summary.json, which repeats that and adds how it ended."""

import math
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.pickles import loads_released_pickles
from nestcore.records.files import RUN_FORMAT
from nestcore.records.reading import (
    Check,
    Record,
    count,
    list_of,
    measure,
    number,
    optional,
    read_record,
    seconds,
    text,
    typed,
)
from nestcore.records.rounds import Layout
from nestcore.records.storage import write_json

_truth = typed(bool, "true or false")
_LATER_FAULTS = ("delay_trace", "corrupt_prob")


@dataclass(frozen=True, slots=True)
class Description:
    data: str
    rows: int
    features: int
    classes: int
    """0 where the labels are quantities."""
    data_bytes: int
    settings: dict[str, Any]
    faults: Faults | None
    """What was injected, or None if the workers were remote and the main node could not know."""

    @property
    def layout(self) -> Layout:
        return Layout.read(Record(self.settings, "the settings"))


@loads_released_pickles
@dataclass(frozen=True, slots=True)
class Tuning:
    """The cross-validation that chose the penalty."""

    Cs: list[float]
    folds: int
    metric: str
    """The name of the score, such as `log_loss`. Lower is better."""
    scores: list[float]
    """For each C, the mean over the folds."""
    fold_scores: list[list[float]]
    converged: list[bool]
    best_C: float
    l1_ratios: list[float] | None = None
    """That of each entry of `Cs`, where a C comes once for each ratio. Release 183e760 recorded none."""
    best_l1_ratio: float | None = None


@loads_released_pickles
@dataclass(frozen=True, slots=True)
class Outcome:
    converged: bool
    reason: str
    log_loss: float
    objective: float
    wall_s: float
    validation: dict[str, float] | None
    """Scores by name, NaN where undefined."""
    iterations: int = 0
    rounds: int = 0
    retries: int = 0
    nonzero_coefficients: int = 0
    mean_round_s: float = 0.0
    load_s: float | None = None
    """From the start to the first round. The first release recorded neither this nor `bytes_served`."""
    bytes_served: int | None = None
    warnings: list[str] = field(default_factory=list)
    deviance: float | None = None
    """Stands in for `log_loss`, which is then NaN, where the labels are quantities."""
    validation_curves: list[dict[str, Any]] | None = None
    """For each class its `auc`, and `roc` and `calibration` as lists of points."""
    tuning: Tuning | None = None
    standard_errors: dict[str, Any] | None = None
    estimated: dict[str, Any] | None = None
    """The `name`, `value` and standard `error` of a family's parameter that was not given."""
    verified: float = 0.0
    """The share of rows whose final sums two workers confirmed."""
    wrong_workers: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Summary:
    description: Description
    outcome: Outcome


def write_description(path: Path, description: Description) -> None:
    write_json(path, {"format": RUN_FORMAT, **_finite(asdict(description))})


def write_summary(path: Path, summary: Summary) -> None:
    outcome = asdict(summary.outcome)
    if tuning := outcome["tuning"]:  # as in the settings, no penalty is "inf"
        *grid, best = ("inf" if math.inf == C else C for C in (*tuning["Cs"], tuning["best_C"]))
        outcome["tuning"] = tuning | {"Cs": grid, "best_C": best}
    write_json(path, {"format": RUN_FORMAT, **_finite(asdict(summary.description) | outcome)})


def _finite(value: Any) -> Any:
    """JSON has neither infinity nor NaN, so they are written as null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_description(path: Path) -> Description:
    return _description(read_record(path, RUN_FORMAT))


def read_summary(path: Path) -> Summary:
    record = read_record(path, RUN_FORMAT)
    return Summary(_description(record), _outcome(record))


def _description(record: Record) -> Description:
    settings = record.get("settings", record.child)
    Layout.read(settings)
    settings.get("seed", typed(int, "a whole number"))
    settings.get("optimizer", text)
    return Description(
        data=record.get("data", text),
        rows=record.get("rows", count),
        features=record.get("features", count),
        classes=record.get("classes", count),
        data_bytes=record.get("data_bytes", count),
        settings=settings.values,
        faults=record.get("faults", optional(lambda values: _faults(record.child(values)))),
    )


def _faults(record: Record) -> Faults:
    def rate(value: Any) -> float:
        return math.inf if value is None else number(value)

    checks: dict[str, Check[Any]] = {"delay_rate": rate, "delay_trace": optional(text)}
    known = [one.name for one in fields(Faults) if one.name in record.values or one.name not in _LATER_FAULTS]
    values = {name: record.get(name, checks.get(name, number)) for name in known}
    try:
        return Faults(**values)
    except InputError as error:
        raise record.damaged(str(error)) from None


def _outcome(record: Record) -> Outcome:
    return Outcome(
        converged=record.get("converged", _truth),
        reason=record.get("reason", text),
        log_loss=record.get("log_loss", measure),
        objective=record.get("objective", measure),
        wall_s=record.get("wall_s", seconds),
        validation=record.get("validation", optional(lambda values: _scores(record.child(values)))),
        iterations=record.get_or("iterations", count, 0),
        rounds=record.get_or("rounds", count, 0),
        retries=record.get_or("retries", count, 0),
        nonzero_coefficients=record.get_or("nonzero_coefficients", count, 0),
        mean_round_s=record.get_or("mean_round_s", seconds, 0.0),
        load_s=record.get_or("load_s", optional(seconds), None),
        bytes_served=record.get_or("bytes_served", optional(count), None),
        warnings=record.get_or("warnings", list_of(text), []),
        deviance=record.get_or("deviance", optional(measure), None),
        validation_curves=record.get_or(
            "validation_curves", optional(list_of(lambda values: _curves(record.child(values)))), None
        ),
        standard_errors=record.get_or("standard_errors", optional(typed(dict, "a JSON object")), None),
        estimated=record.get_or("estimated", optional(typed(dict, "a JSON object")), None),
        verified=record.get_or("verified", number, 0.0),
        wrong_workers=record.get_or("wrong_workers", list_of(text), []),
        tuning=record.get_or("tuning", optional(lambda values: _tuning(record.child(values))), None),
    )


def _scores(record: Record) -> dict[str, float]:
    return {name: record.get(name, count if name == "rows" else measure) for name in record.values}


def _curves(record: Record) -> dict[str, Any]:
    def point(values: Any) -> list[float]:
        if len(pair := list_of(number)(values)) != 2:
            raise record.damaged("a point of a validation curve is not a pair of numbers")
        return pair

    checks: dict[str, Check[Any]] = {
        "class": optional(str),
        "auc": measure,
        "auc_error": measure,
        "roc": optional(list_of(point)),
        "calibration": optional(list_of(point)),
    }
    return {name: record.get(name, check) for name, check in checks.items() if name in record.values}


def _tuning(record: Record) -> Tuning:
    def penalty(value: Any) -> float:
        return math.inf if value == "inf" else number(value)

    tuning = Tuning(
        Cs=record.get("Cs", list_of(penalty)),
        folds=record.get("folds", count),
        metric=record.get("metric", text),
        scores=record.get("scores", list_of(measure)),
        fold_scores=record.get("fold_scores", list_of(list_of(measure))),
        converged=record.get("converged", list_of(_truth)),
        best_C=record.get("best_C", penalty),
        l1_ratios=record.get_or("l1_ratios", optional(list_of(number)), None),
        best_l1_ratio=record.get_or("best_l1_ratio", optional(number), None),
    )
    shape = [len(scores) for scores in tuning.fold_scores]
    if {len(tuning.scores), len(tuning.l1_ratios or tuning.Cs)} != {len(tuning.Cs)} or shape != [
        tuning.folds
    ] * len(tuning.Cs):
        raise record.damaged('"tuning" does not hold a score for each C and each fold')
    return tuning
