"""What the live page is told of a run. Anyone who reaches the port reads this, so each fact is named here."""

import json
import math
import threading
import time
from collections import deque
from dataclasses import asdict
from pathlib import PurePosixPath
from typing import Any

from nestcore.wording import printable
from nestgrad.dashboard.history import History, finite
from nestgrad.mainnode.cluster.instructions import Announce
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.observer import Loading, Observer
from nestgrad.mainnode.optimisers.objective import Point
from nestgrad.mainnode.serving.server import Server
from nestgrad.mainnode.settings import Settings

FORMAT = 1

_FRESH_S = 0.4
"""Viewers share one answer for this long, so that many cost little more than one."""
_VIEWER_GONE_S = 3.0
_FAREWELL_S = 1.2
"""Two of the page's polls."""
_EVENTS = 40


class RunState(Observer):
    """Is told of the run on the optimiser's and the server's threads, and asked on those of HTTP."""

    def __init__(self, server: Server, settings: Settings, data: str) -> None:
        self._server, self._lock = server, threading.Lock()
        self._events: deque[dict[str, Any]] = deque(maxlen=_EVENTS)
        self._asked_at = -math.inf
        self.begin(settings, data)

    def begin(self, settings: Settings, data: str) -> None:
        with self._lock:
            self._settings, self._data, self._history = settings, _public_name(data), History(settings)
            self._phase, self._shortage, self._seated_when_short = "loading", "", 0
            self._loading: Loading | None = None
            self._result: dict[str, Any] | None = None
            self._lost: dict[int, str] = {}
            self._wrong: deque[str] = deque(maxlen=_EVENTS)
            self._zones: dict[str, str] = {}
            """By name, of the workers that were lost or may be."""
            self._round, self._objective, self._gradient = 0, math.nan, math.nan
            self._started_at = time.monotonic()
            self._ended_at = math.inf
            self._last_workers: list[dict[str, Any]] = []
            """As they were at the end, before they went home."""
            self._answer, self._stale_at = b"", -math.inf

    def loading(self, progress: Loading) -> None:
        with self._lock:
            self._loading = progress

    def announced(self, announcement: Announce) -> None:
        kind, text = announcement.kind, announcement.text
        with self._lock:
            if kind == "waiting":
                self._shortage, self._seated_when_short = printable(text), self._seated()
            elif kind == "ready":
                zones = {name: self._zones.get(name, "") for name in self._lost.values()}
                self._zones = zones | {one.name: one.zone for one in self._server.snapshot()}
            elif kind == "wrong":
                self._wrong.append(printable(announcement.worker or ""))
            elif kind == "lost" and announcement.slot is not None:
                # The reason may repeat a worker's error, and with it a cell of the data.
                self._lost[announcement.slot] = name = announcement.worker or "its worker"
                text = f"slot {announcement.slot} lost {name}"
            self._events.append({"time": time.time(), "kind": kind, "text": printable(text)})

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        objective, gradient = point.objective, point.optimality
        if not math.isfinite(objective):
            objective = gradient = math.nan
        with self._lock:
            self._phase, self._shortage = "training", ""
            self._round = outcome.round
            if not math.isnan(objective):
                self._objective, self._gradient = objective, gradient
            self._history.add(outcome, objective, gradient)

    def finished(self, summary: dict[str, Any]) -> None:
        with self._lock:
            self._round, self._objective = summary["rounds"], summary["objective"]
            self._result = {"converged": summary["converged"], "reason": printable(summary["reason"])}
            if self._settings.verify != "off":
                self._result["verified"] = summary["verified"]
            self._end("finished")

    def ended_early(self, failed: bool) -> None:
        """The error is left to the log: it may quote the data."""
        with self._lock:
            if self._result is None:
                self._end("failed" if failed else "stopped")

    def _end(self, phase: str) -> None:
        self._phase, self._ended_at, self._stale_at = phase, time.monotonic(), -math.inf
        self._last_workers = self._workers()

    def let_viewers_catch_up(self) -> None:
        """Without this, an open page could not tell a run that ended from a main node that died."""
        now = time.monotonic()
        if now - self._asked_at < _VIEWER_GONE_S and self._ended_at <= now:
            time.sleep(max(0, self._ended_at + _FAREWELL_S - now))

    def render(self) -> bytes:
        with self._lock:
            self._asked_at = now = time.monotonic()
            if now >= self._stale_at:
                self._answer = json.dumps(self._state(now), separators=(",", ":")).encode()
                self._stale_at = now + _FRESH_S
            return self._answer

    def _state(self, now: float) -> dict[str, Any]:
        settings, ended = self._settings, self._ended_at <= now
        workers = self._last_workers if ended else self._workers()
        # The end of a shortage is not announced, but one that outlasts a newcomer is announced again.
        short = self._shortage and not ended and self._seated() <= self._seated_when_short
        running = None if ended else self._server.open_round()
        return {
            "format": FORMAT,
            "phase": "waiting" if short else "training" if running else self._phase,
            "shortage": self._shortage if short else None,
            "result": self._result,
            "data": self._data,
            "scheme": settings.scheme,
            "slots": settings.workers,
            "tolerance": settings.tolerance,
            "tol": settings.tol,
            "elapsed_s": min(now, self._ended_at) - self._started_at,
            "loading": self._loading and asdict(self._loading),
            "round": self._round,
            "running": running and dict(zip(("round", "age_s", "tasks"), running, strict=True)),
            "objective": finite(self._objective),
            "gradient": finite(self._gradient),
            "mean_round_s": self._history.mean_round_s(),
            "history": self._history.points(),
            "timeline": self._history.timeline(),
            "workers": workers,
            "wrong_workers": list(dict.fromkeys(self._wrong)),
            "events": list(self._events),
        }

    def _seated(self) -> int:
        return sum(one.slot is not None for one in self._server.snapshot())

    def _workers(self) -> list[dict[str, Any]]:
        """A row for each slot, held or not, and then the spares."""
        left_behind = self._history.left_behind()

        def row(slot: int | None, name: str, zone: str, state: str) -> dict[str, Any]:
            share = None if slot is None else left_behind.get(slot)
            names = {"name": printable(name), "zone": printable(zone)}
            return {"slot": slot, **names, "state": state, "left_behind": share}

        rows = [row(one.slot, one.name, one.zone, one.state) for one in self._server.snapshot()]
        if self._phase == "loading" and all(one["slot"] is None for one in rows):
            rows = [one | {"state": "connected"} for one in rows]  # slots have not been handed out yet
        for slot in set(range(self._settings.workers)).difference(one["slot"] for one in rows):
            name = self._lost.get(slot, "")
            rows.append(row(slot, name, self._zones.get(name, ""), "lost" if name else "vacant"))
        return sorted(rows, key=lambda one: math.inf if one["slot"] is None else one["slot"])


def _public_name(data: str) -> str:
    """The last part of a path. A URL that could hold credentials is cut down to its scheme."""
    scheme, is_url, rest = data.partition("://")
    if is_url and any(mark in rest for mark in "@?#"):
        return printable(f"{scheme}://…")
    return printable(PurePosixPath(data).name or data)
