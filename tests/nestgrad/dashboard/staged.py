"""A cluster that exists only as what it tells its observers, so that it can have any size and any fault."""

import contextlib
from types import SimpleNamespace

import numpy as np

from nestgrad.dashboard import watching
from nestgrad.mainnode.cluster.instructions import Announce
from nestgrad.mainnode.cluster.membership import WorkerView
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.settings import Settings


def pool_round(number, workers, groups=2, straggler=1, **changes):
    """The straggler does half of its groups, and slot 0 the rest."""
    flags = [[0.01 * (group + 1) for group in range(groups)] for _ in range(workers)]
    flags[straggler] = [1.4 * at for at in flags[straggler][: groups // 2]]
    flags[0] = [0.01 * (group + 1) for group in range(2 * groups - groups // 2)]
    fields = {
        "round": number,
        "vector": np.full(3, 0.123456),
        "theta": np.full(2, 0.654321),
        "latency_s": flags[0][-1] + 0.005,
        "decided_s": flags[0][-1],
        "layer": 1,
        "responders": list(range(workers)),
        "retries": 0,
        "progress_s": flags,
        "absent": [],
        "overdue": [],
        "used": [list(range(len(one))) for one in flags],
        "groups": groups,
        "own": [min(groups, len(one)) for one in flags],
    }
    return DecodedRound(**fields | changes)


def point(objective):
    return SimpleNamespace(objective=objective, optimality=objective / 100)


class Stage:
    """Stands in for the server too."""

    def __init__(self, workers):
        self.settings = Settings(workers, 1, "pool")
        self.workers = [WorkerView(f"worker-{i}", f"zone-{i % 2}", i, "ready") for i in range(workers)]
        self.running = None

    def open_round(self):
        return self.running

    def snapshot(self):
        return list(self.workers)

    def census(self):
        return len(self.workers), len(self.workers)

    def is_responsive(self):
        return True

    def tell(self, event, *arguments):
        for observer in self.watch.observers:
            getattr(observer, event)(*arguments)

    def play(self, number, objective=0.5, **changes):
        self.tell("round_ended", pool_round(number, self.settings.workers, **changes), point(objective), 0.0)

    def lose(self, slot, reason="its connection broke"):
        (worker,) = (one for one in self.workers if one.slot == slot)
        self.tell("announced", Announce("ready", slot, f"slot {slot} is ready", worker.name))
        self.workers.remove(worker)
        self.tell(
            "announced", Announce("lost", slot, f"slot {slot} lost {worker.name}: {reason}", worker.name)
        )


@contextlib.contextmanager
def staged(workers, data="/srv/private/churn.csv", port=0):
    stage = Stage(workers)
    with watching(f"127.0.0.1:{port}", stage, stage.settings, data) as stage.watch:
        stage.url = f"http://{stage.watch.address}/"
        yield stage
