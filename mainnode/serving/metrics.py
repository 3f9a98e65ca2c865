"""The main node's Prometheus metrics."""

import math

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from ..cluster.coordinator import Announce
from ..cluster.round import Outcome
from ..observer import Observer
from ..optimisers.objective import Point
from ..settings import Settings
from .server import Server

_ROUND_BUCKETS_S = (0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600)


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
        self._layers = Counter(
            "nestgrad_rounds", "Rounds, by the deepest layer used.", ["layer"], registry=registry
        )
        for layer in range(settings.tolerance + 1):  # or rate() would miss each layer's first round
            self._layers.labels(layer)
        self._retries = Counter("nestgrad_retries", "Times a round was issued again.", registry=registry)
        self._losses = Counter("nestgrad_workers_lost", "Times a slot lost its worker.", registry=registry)
        self._objective = Gauge("nestgrad_objective", "The objective in the latest round.", registry=registry)
        self._straggles = Counter(
            "nestgrad_slot_straggles",
            "Rounds in which the slot finished no task, was overdue, or was vacant.",
            ["slot"],
            registry=registry,
        )
        self._tasks = Counter(
            "nestgrad_slot_tasks", "Tasks reported before their round ended.", ["slot"], registry=registry
        )
        self._slots: list[tuple[Counter, Counter]] = []
        self._open_slots(settings.workers)
        self._owners = settings.workers
        connected = Gauge(
            "nestgrad_workers_connected", "Connected workers, spares included.", registry=registry
        )
        connected.set_function(lambda: server.census()[0])
        ready = Gauge(
            "nestgrad_workers_ready", "Slots whose worker has loaded its shards.", registry=registry
        )
        ready.set_function(lambda: server.census()[1])

    def _open_slots(self, count: int) -> None:
        for slot in range(len(self._slots), count):
            self._slots.append((self._straggles.labels(slot), self._tasks.labels(slot)))

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def announced(self, announcement: Announce) -> None:
        if announcement.kind == "lost":
            self._losses.inc()
        elif announcement.kind == "retry":
            self._retries.inc()

    def round_ended(self, outcome: Outcome, point: Point, started_at: float) -> None:
        self._round_time.observe(outcome.latency_s)
        self._layers.labels(outcome.layer).inc()
        if math.isfinite(point.objective):
            self._objective.set(point.objective)
        missed = {*outcome.absent, *outcome.overdue}
        # Under pool, spares work in further slots. They have no share of their own to fall behind with.
        self._open_slots(len(outcome.progress_s))
        for slot, (flags, (straggles, tasks)) in enumerate(
            zip(outcome.progress_s, self._slots, strict=False)
        ):
            tasks.inc(len(flags))
            if slot < self._owners and (slot in missed or not flags):
                straggles.inc()
