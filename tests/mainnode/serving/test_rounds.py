"""`run_round` with real workers, whose tasks do what the first entry of θ says."""

import asyncio
import contextlib
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from nestcore.errors import InputError, QueryError
from nestcore.messages import Problem, Query
from nestcore.schemes import SCHEMES, make_scheme
from nestcore.wire.access import Access, Address
from nestcore.wire.channels import SILENCE_LIMIT_S
from nestgrad.mainnode.cluster.job_spec import JobSpec
from nestgrad.mainnode.loading.arrays import load_arrays
from nestgrad.mainnode.serving.server import Server
from tests.support import wait_until

ROWS = 100
COUNT, RAISE, OVERFLOW, BLOCK = range(4)
WORKER = f"""
import sys, time, numpy as np
from nestcore import errors, queries
from nestcore.wire.access import Address
from nestgrad.worker.service import WorkerSettings, run_worker

def task_for(problem, chunks, batches, allowed):
    if "error" in problem.options:
        raise getattr(errors, problem.options["error"])("no such thing")
    def task(assign):
        order = assign.theta.flat[0]
        if order == {RAISE}:
            raise errors.QueryError("it went wrong")
        if order == {BLOCK} and sys.argv[2:] != ["far"]:
            time.sleep({SILENCE_LIMIT_S + 2})
        rows = np.nan if order == {OVERFLOW} and chunks[0].first_row == 0 else sum(c.rows for c in chunks)
        yield np.full(assign.query.answer_size(assign.theta), float(rows))
    return task

queries.task_for = task_for
run_worker(WorkerSettings(Address.parse(sys.argv[1], "")))
"""


class Cluster:
    def __init__(self, server, dataset):
        self.server, self.dataset, self.workers, self.heard, self.number = server, dataset, [], [], 0

    def add_worker(self, address=None):
        self.workers.append(
            subprocess.Popen(
                [sys.executable, "-c", WORKER, *([address, "far"] if address else [str(self.server.address)])]
            )
        )

    def job(self, name="nested", workers=2, announce=None, **options):
        self.heard.clear()
        job = JobSpec(make_scheme(name, workers, 1), self.dataset.chunks, Problem(1, 2, options=options), 60)
        return self.server.running(job, announce or self.heard.append)

    def ask(self, order, size=1, answer=3):
        self.number += 1
        return self.server.run_round(
            self.number, np.full(size, float(order)), lambda: None, Query(size=answer)
        ).vector

    @property
    def lost(self):
        return [announcement.text for announcement in self.heard if announcement.kind == "lost"]


@pytest.fixture(scope="module")
def cluster():
    with (
        contextlib.closing(Server(Address("127.0.0.1", 0), Access())) as server,
        load_arrays(np.ones((ROWS, 1)), np.arange(ROWS, dtype=np.int32) % 2, 2, server.data) as dataset,
        dataset.offered(server.data),
    ):
        cluster = Cluster(server, dataset)
        try:
            cluster.add_worker()
            cluster.add_worker()
            wait_until(lambda: len(server.snapshot()) == 2)
            yield cluster
        finally:
            for worker in cluster.workers:
                worker.kill()
                worker.wait()


@pytest.mark.parametrize("name", SCHEMES)
def test_an_overflow_and_a_failing_task_expel_nobody(cluster, name):
    with cluster.job(name):
        assert cluster.ask(OVERFLOW).tolist() == [np.inf] * 3
        with pytest.raises(QueryError, match="it went wrong"):
            cluster.ask(RAISE)
        cluster.number -= 1
        np.testing.assert_allclose(cluster.ask(COUNT), ROWS)
        np.testing.assert_allclose(cluster.ask(1e300, 100_000, 200_000), ROWS)
        assert cluster.lost == []


@pytest.mark.parametrize("error", [QueryError, InputError])
def test_a_task_that_cannot_be_made_fails_each_round_and_no_other_job(cluster, error):
    with cluster.job(error=error.__name__):
        for _ in range(2):
            with pytest.raises(error, match="no such thing"):
                cluster.ask(COUNT)
        assert cluster.lost == []
    with cluster.job():
        np.testing.assert_allclose(cluster.ask(COUNT), ROWS)


def divide_by_zero(*arguments):
    return 1 / 0


async def divide_by_zero_in_a_task():
    divide_by_zero()


@pytest.mark.parametrize("where", ["at once", "in a callback", "in a task"])
def test_an_exception_on_the_event_loop_fails_the_round(cluster, where):
    announce = {
        "at once": divide_by_zero,
        "in a callback": lambda _: asyncio.get_running_loop().call_soon(divide_by_zero),
        "in a task": lambda _: asyncio.ensure_future(divide_by_zero_in_a_task()),
    }[where]
    with pytest.raises(ZeroDivisionError), cluster.job("uncoded", workers=3, announce=announce):
        cluster.ask(COUNT)  # it waits for a third worker


def trickle(listener, target, bytes_per_second):
    """Relays each connection, slowly towards the worker."""

    def pump(source, sink, pause_s):
        with source, contextlib.suppress(OSError):
            while data := source.recv(8192):
                time.sleep(pause_s * len(data))
                sink.sendall(data)

    with contextlib.suppress(OSError):
        while worker := listener.accept()[0]:
            main = socket.create_connection(target)
            for arguments in ((worker, main, 0), (main, worker, 1 / bytes_per_second)):
                threading.Thread(target=pump, args=arguments, daemon=True).start()


def test_neither_a_slow_link_nor_a_long_step_is_taken_for_a_frozen_worker(cluster):
    """The third worker needs longer than the limit for θ, while the others need as long for their step."""
    size, address = 60_000, cluster.server.address
    with socket.create_server(("127.0.0.1", 0)) as listener:
        rate = 8 * size / (SILENCE_LIMIT_S + 2)
        threading.Thread(
            target=trickle, args=(listener, (address.host, address.port), rate), daemon=True
        ).start()
        cluster.add_worker(f"127.0.0.1:{listener.getsockname()[1]}")
        with cluster.job("uncoded", workers=3):
            np.testing.assert_allclose(cluster.ask(BLOCK, size), ROWS)
            assert cluster.lost == []
        cluster.workers[-1].kill()
        listener.shutdown(socket.SHUT_RDWR)
