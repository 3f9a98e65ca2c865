"""What the user sees of a run: log lines as it goes, and the result at its end."""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nestcore.wording import printable
from nestgrad.cli.model_output import print_statistics
from nestgrad.mainnode.cluster.instructions import Announce
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.observer import Loading, Observer
from nestgrad.mainnode.optimisers.objective import Point
from nestgrad.mainnode.settings import Settings

log = logging.getLogger(__name__)

_LINE_INTERVAL_S = 1.0
_NAMES = {"log_loss": "log loss", "deviance": "mean deviance", "accuracy": "accuracy", "auc": "AUC"}
_WARNINGS = ("lost", "waiting", "refused", "stalled", "zone-unsafe", "wrong")


class ClusterLog(Observer):
    """Logs what happens to workers. Local ones come up by themselves, which is no news."""

    def __init__(self, local: bool) -> None:
        self._starting_locally = local

    def announced(self, announcement: Announce) -> None:
        if not (self._starting_locally and announcement.kind in ("ready", "waiting")):
            level = logging.WARNING if announcement.kind in _WARNINGS else logging.INFO
            fields = {"event": announcement.kind, "slot": announcement.slot, "worker": announcement.worker}
            log.log(level, "%s", announcement.text, extra={"fields": fields})

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        self._starting_locally = False


class RoundLogger(Observer):
    """At most a line a second; rounds.jsonl has every round."""

    def __init__(self) -> None:
        self._logged_at = -math.inf
        self._loading_logged_at = time.monotonic()

    def loading(self, progress: Loading) -> None:
        if time.monotonic() - self._loading_logged_at >= _LINE_INTERVAL_S and progress.bytes >= 1e6:
            self._loading_logged_at = time.monotonic()
            total = f" of {progress.total_bytes / 1e6:,.0f}" if progress.total_bytes else ""
            text = f"loading: {progress.rows:,} rows, {progress.bytes / 1e6:,.0f}{total} MB"
            log.info("%s", text, extra={"fields": {"event": "loading", **asdict(progress)}})

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        if time.monotonic() - self._logged_at < _LINE_INTERVAL_S or math.isnan(point.objective):
            return
        self._logged_at = time.monotonic()
        fields = {
            "round": outcome.round,
            "objective": point.objective,
            "latency_s": outcome.latency_s,
            "layer": outcome.layer,
        }
        text = "round %d: objective %.8g, %.1f ms, layer %d, %d responders"
        values = (
            outcome.round,
            point.objective,
            1e3 * outcome.latency_s,
            outcome.layer,
            len(outcome.responders),
        )
        log.info(text, *values, extra={"fields": fields})


@contextlib.contextmanager
def showing_progress(settings: Settings, values: dict[str, Any], local: bool) -> Iterator[list[Observer]]:
    if sys.stderr.isatty() and values["log_format"] == "text" and not values["quiet"]:
        from nestgrad.cli.live import LiveView

        view = LiveView(settings)
        if view.can_be_shown:
            with view.shown():
                yield [ClusterLog(local), view]
            return
    yield [ClusterLog(local), RoundLogger()]


def print_result(summary: dict[str, Any], model: Path | str | None) -> None:
    for warning in summary.get("warnings", ()):
        log.warning("%s", warning)
    if not summary["converged"]:
        log.warning("not converged: %s", summary["reason"])
    print_statistics(summary)
    outcome = "converged" if summary["converged"] else "NOT converged"
    retries = f", {summary['retries']} issued again" if summary["retries"] else ""
    print(
        f"{outcome} after {summary['rounds']} rounds (mean {1e3 * summary['mean_round_s']:.1f} ms{retries})"
    )
    name = "log_loss" if summary.get("deviance") is None else "deviance"
    objective, loss = (math.inf if summary[key] is None else summary[key] for key in ("objective", name))
    print(f"objective {objective:.10g}, {_NAMES[name]} {loss:.8g} on {summary['rows']:,} rows")
    if share := summary.get("verified"):
        print(f"verified by two workers: {math.floor(1000 * share) / 10:g}% of the rows")
    if held_out := summary["validation"]:
        scores = ", ".join(
            f"{name} {held_out[key]:{'.6g' if key == 'deviance' else '.4f'}}"
            for key, name in _NAMES.items()
            if held_out.get(key) is not None
        )
        print(f"validation: {scores} on {held_out['rows']:,} rows")
    if model:
        print(f"model: {printable(str(model))}", flush=True)
