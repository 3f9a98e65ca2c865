"""The same gradient mapped over 8 Dask workers: without delays, with them, and when a worker fails.

Dask gets the same kernel and the same draws. Its shards are replicated to all workers, so that it too can
go on without one, and its memory manager, which would drop those copies, is off. Every other setting is
its default.
"""

import contextlib
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from statistics import fmean, median

import dask.config
import numpy as np
import psutil
from distributed import Client, LocalCluster

from benchmarks.faults import TEN_MS_TASKS
from benchmarks.harness import NO_FAULTS, PAPER, cluster, local_workers, random_rows, verdict
from nestcore.batch import Batch, Floats
from nestcore.delays import Faults
from nestcore.losses.kernel import Kernel

WORKERS, FREEZE_S, STRIKE_AFTER = 8, 10.0, 20
ROWS = random_rows()
AfterRound = Callable[[int], None]


def task(shard: Batch, slot: int, theta: Floats, number: int, faults: Faults) -> Floats:
    if delay_s := faults.draw(0, slot, number, 0, 1).task_delays_s[0]:
        time.sleep(delay_s)
    return Kernel([shard], 2).evaluate(theta)


def dask_rounds(
    client: Client, faults: Faults, rounds: int, after_round: AfterRound = lambda _: None
) -> list[float]:
    size = ROWS.rows // WORKERS
    parts = [ROWS.between(start, start + size) for start in range(0, ROWS.rows, size)]
    shards = client.scatter(parts, broadcast=True, hash=False)
    theta, latencies_s = np.zeros((ROWS.features.shape[1] + 1, 1)), []
    for number in range(1, rounds + 1):
        start = time.perf_counter()
        futures = client.map(
            task, shards, range(WORKERS), theta=theta, number=number, faults=faults, pure=False
        )
        total = np.sum(client.gather(futures), axis=0)
        latencies_s.append(time.perf_counter() - start)
        theta = theta - 0.1 * total[:-1, None] / ROWS.rows
        after_round(number)
    return latencies_s


@contextlib.contextmanager
def striking(victim: Callable[[], psutil.Process], fault: signal.Signals) -> Iterator[AfterRound]:
    timers = []

    def after_round(number: int) -> None:
        if number == STRIKE_AFTER:
            process = victim()
            timers.append(threading.Timer(0.011, process.send_signal, [fault]))
            if fault == signal.SIGSTOP:
                timers.append(threading.Timer(FREEZE_S, process.resume))
            for timer in timers:
                timer.start()

    yield after_round
    for timer in timers:
        timer.join()


def main() -> None:
    from benchmarks.against_dask import dask_rounds  # by name, so that Dask sends `task` by reference

    logging.disable(logging.CRITICAL)
    failures = (("killed", signal.SIGKILL), (f"frozen for {FREEZE_S:g} s", signal.SIGSTOP))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.active-memory-manager.start": False}),
        LocalCluster(n_workers=WORKERS, silence_logs=logging.CRITICAL, **options) as theirs,
        Client(theirs) as client,
    ):
        plain_s = fmean(dask_rounds(client, NO_FAULTS, 120)[20:])
        delayed_s = fmean(dask_rounds(client, PAPER, 150))
        stalls_s = {}
        for name, fault in failures:
            client.wait_for_workers(WORKERS)
            with striking(lambda: psutil.Process(theirs.workers[0].pid), fault) as strike:
                stalls_s[name] = max(dask_rounds(client, TEN_MS_TASKS, 60, strike)[STRIKE_AFTER:])

    def compare(what: str, theirs_s: float, ours_s: float, target: float = 1) -> None:
        verdict(
            f"{what}: Dask {1e3 * theirs_s:.1f} ms over {1e3 * ours_s:.1f} ms",
            theirs_s / ours_s,
            at_least=target,
        )

    with cluster(WORKERS, ROWS) as run:
        for scheme in ("nested", "cover"):
            ours_s = median(run(scheme, 3, 500).per_round_s()[0] for _ in range(3))
            compare(f"no delays, {scheme}", plain_s, ours_s, target=7)
    with cluster(WORKERS, ROWS, PAPER) as run:
        for scheme in ("nested", "cover"):
            compare(f"the paper's delays, {scheme}", delayed_s, run(scheme, 3, 150).mean_s)
    with cluster(WORKERS, ROWS, TEN_MS_TASKS) as run:
        for name, fault in failures:
            with striking(lambda: local_workers()[0], fault) as strike:
                ours_s = max(run("nested", 3, 60, strike).latencies_s[STRIKE_AFTER:])
            compare(f"worst round with a worker {name}", stalls_s[name], ours_s)


if __name__ == "__main__":
    main()
