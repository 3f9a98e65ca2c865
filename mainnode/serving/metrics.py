"""The main node's Prometheus metrics."""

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
        straggles = Counter(
            "nestgrad_slot_straggles",
            "Rounds in which the slot finished no task, was overdue, or was vacant.",
            ["slot"],
            registry=registry,
        )
        tasks = Counter(
            "nestgrad_slot_tasks", "Tasks reported before their round ended.", ["slot"], registry=registry
        )
        self._slots = [(straggles.labels(slot), tasks.labels(slot)) for slot in range(settings.workers)]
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

    def round_ended(self, outcome: Outcome, point: Point, started_at: float) -> None:
        self._round_time.observe(outcome.latency_s)
        self._layers.labels(outcome.layer).inc()
        self._objective.set(point.objective)
        missed = {*outcome.absent, *outcome.overdue}
        for slot, (straggles, tasks) in enumerate(self._slots):
            tasks.inc(len(outcome.progress_s[slot]))
            if slot in missed or not outcome.progress_s[slot]:
                straggles.inc()
