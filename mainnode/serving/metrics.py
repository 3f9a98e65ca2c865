"""The main node's Prometheus metrics."""

import functools
import math
import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from ..cluster.instructions import Announce
from ..cluster.round import DecodedRound
from ..observer import Observer
from ..optimisers.objective import Point
from ..settings import Settings
from .server import Server

_ROUND_BUCKETS_S = (0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600)


class _Slots(Collector):
    """Plain numbers, because a `Counter` takes a lock for each slot in each round."""

    def __init__(self, workers: int) -> None:
        self._straggles, self._tasks, self._created = [0] * workers, [0] * workers, time.time()

    def add(self, outcome: DecodedRound) -> None:
        # Under pool, spares work in further slots. They have no share of their own to fall behind with.
        self._tasks += [0] * (len(outcome.progress_s) - len(self._tasks))
        missed = {*outcome.absent, *outcome.overdue}
        for slot, flags in enumerate(outcome.progress_s):
            self._tasks[slot] += len(flags)
            if (not flags or slot in missed) and slot < len(self._straggles):
                self._straggles[slot] += 1

    def collect(self) -> Iterator[CounterMetricFamily]:
        for name, meaning, counts in (
            (
                "straggles",
                "Rounds in which the slot finished no task, was overdue, or was vacant.",
                self._straggles,
            ),
            ("tasks", "Tasks reported before their round ended.", self._tasks),
        ):
            family = CounterMetricFamily(f"nestgrad_slot_{name}", meaning, labels=["slot"])
            for slot, count in enumerate(counts):
                family.add_metric([str(slot)], count, self._created)
            yield family


class Metrics(Observer):
    def __init__(self, server: Server, settings: Settings) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._round_time = Histogram(
            "nestgrad_round_seconds",
            "From first Assign to decoded gradient.",
            buckets=_ROUND_BUCKETS_S,
            registry=registry,
        )
        layers = Counter(
            "nestgrad_rounds", "Rounds, by the deepest layer used.", ["layer"], registry=registry
        )
        self._layer = functools.cache(layers.labels)
        for layer in range(settings.tolerance + 1):  # or rate() would miss each layer's first round
            self._layer(layer)
        self._retries = Counter("nestgrad_retries", "Times a round was issued again.", registry=registry)
        self._losses = Counter("nestgrad_workers_lost", "Times a slot lost its worker.", registry=registry)
        self._wrong = Counter(
            "nestgrad_workers_wrong", "Workers expelled for a wrong sum.", ["worker"], registry=registry
        )
        self._objective = Gauge("nestgrad_objective", "The objective in the latest round.", registry=registry)
        self._slots = _Slots(settings.workers)
        registry.register(self._slots)
        connected = Gauge(
            "nestgrad_workers_connected", "Connected workers, spares included.", registry=registry
        )
        connected.set_function(lambda: server.census()[0])
        ready = Gauge(
            "nestgrad_workers_ready", "Slots whose worker has loaded its shards.", registry=registry
        )
        ready.set_function(lambda: server.census()[1])

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def announced(self, announcement: Announce) -> None:
        if announcement.kind == "lost":
            self._losses.inc()
        elif announcement.kind == "retry":
            self._retries.inc()
        elif announcement.kind == "wrong":
            self._wrong.labels(announcement.worker).inc()

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        self._round_time.observe(outcome.latency_s)
        self._layer(outcome.layer).inc()
        if math.isfinite(point.objective):
            self._objective.set(point.objective)
        self._slots.add(outcome)
