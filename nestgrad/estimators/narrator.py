"""Tells of each round, for an estimator that is `verbose`."""

import sys

from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.optimisers.objective import Point


class Narrator(Observer):
    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        time = f"{1e3 * outcome.latency_s:.1f} ms"
        print(
            f"round {outcome.round}: objective {point.objective:.8g}, {time}, layer {outcome.layer}",
            file=sys.stderr,
        )
