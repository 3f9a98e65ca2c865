"""What the live page knows of a run."""

import json
from typing import Any

from nestgrad.mainnode.cluster.round import Outcome
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.optimisers.objective import Point
from nestgrad.mainnode.serving.server import Server
from nestgrad.mainnode.settings import Settings


class RunState(Observer):
    def __init__(self, server: Server, settings: Settings, data: str) -> None:
        self.begin(settings, data)

    def begin(self, settings: Settings, data: str) -> None:
        self._round, self._phase = 0, "loading"

    def round_ended(self, outcome: Outcome, point: Point, started_at: float) -> None:
        self._round, self._phase = outcome.round, "training"

    def finished(self, summary: dict[str, Any]) -> None:
        self._phase = "finished"

    def ended_early(self, failed: bool) -> None:
        self._phase = "failed" if failed else "stopped"

    def let_viewers_catch_up(self) -> None:
        """Nobody polls yet."""

    def render(self) -> bytes:
        return json.dumps({"format": 1, "phase": self._phase, "round": self._round}).encode()
