"""What `--http` costs the rounds while somebody watches the live page.

It is measured by the clock, which is noisy, and as the share of its time that the main node spends on the
page, which is what the rounds would lose if all of that work stood in their way.
"""

import contextlib
import functools
import random
import statistics
import tempfile
import time
import urllib.request
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from benchmarks.harness import NO_FAULTS, verdict
from nestcore.delays import Faults
from nestgrad.dashboard import watching
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import serving
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.optimisers.objective import Point
from nestgrad.mainnode.run.folder import RunFolder
from nestgrad.mainnode.run.training import RunSpec, train
from nestgrad.mainnode.settings import Settings

DATA = "sample:breast-cancer"
POLL_S = 0.5
"""As in page.js."""
PAIRS = 30
IDLE_POLLS = 8
CASES = (
    (8, "nested", NO_FAULTS),
    (8, "nested", Faults(delay_shift=0.02)),
    (32, "pool", Faults(delay_shift=0.2)),
)


class Done(Exception):
    pass


def fetch(url: str) -> int:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return len(response.read())


class Alternating(Observer):
    """Turns the page on and off within one run, since two runs differ by more than the page costs."""

    def __init__(self, observers: list[Observer], poll: Callable[[], Future[int]], pairs: int) -> None:
        self._observers, self._poll = observers, poll
        order = random.Random(0)
        warm_up = [True] * 4
        self._turns = warm_up + [on for _ in range(pairs) for on in order.sample([False, True], 2)]
        self._warm_up = len(warm_up)
        self._round_s: list[float] = []
        self._began, self._rounds = time.perf_counter(), 0
        self.observing_s: list[float] = []
        self.polls: list[Future[int]] = []

    def round_ended(self, outcome: DecodedRound, point: Point, started_at: float) -> None:
        if self._turns[len(self._round_s)]:
            before_s = time.thread_time()
            for observer in self._observers:
                observer.round_ended(outcome, point, started_at)
            self.observing_s.append(time.thread_time() - before_s)
        self._rounds += 1
        if (now := time.perf_counter()) - self._began >= POLL_S:
            self._round_s.append((now - self._began) / self._rounds)
            self._began, self._rounds = now, 0
            if len(self._round_s) == len(self._turns):
                raise Done
            if self._turns[len(self._round_s)]:
                self.polls.append(self._poll())

    def round_s(self, watched: bool) -> list[float]:
        turns = list(zip(self._turns, self._round_s, strict=True))[self._warm_up :]
        return [seconds for on, seconds in turns if on == watched]


def answering_s(poll: Callable[[], Future[int]]) -> float:
    """The CPU time of one answer, taken after the rounds, when this process does nothing else."""
    spent_s = []
    for _ in range(IDLE_POLLS):
        time.sleep(POLL_S)
        before_s = time.process_time()
        poll().result()
        spent_s.append(time.process_time() - before_s)
    return statistics.median(spent_s)


def measure(settings: Settings, faults: Faults, viewer: ProcessPoolExecutor, pairs: int) -> None:
    with (
        tempfile.TemporaryDirectory() as out,
        RunFolder(Path(out), settings) as folder,
        serving(Fleet(settings.workers, faults)) as server,
        watching("127.0.0.1:0", server, settings, DATA) as watch,
    ):
        poll = functools.partial(viewer.submit, fetch, f"http://{watch.address}/api/state")
        turns = Alternating(watch.observers, poll, pairs)
        with contextlib.suppress(Done):
            train(RunSpec(DATA, settings), folder, server, [turns])
        answer_bytes = [answer.result() for answer in turns.polls][-1]
        answer_s = answering_s(poll)
    ratios = [on / off for on, off in zip(turns.round_s(True), turns.round_s(False), strict=True)]
    low, _, high = statistics.quantiles(ratios)
    error = 1.57 * (high - low) / len(ratios) ** 0.5  # 95% for a median, as in a notched box plot
    round_s, observing_s = statistics.median(turns.round_s(False)), statistics.fmean(turns.observing_s)
    print(
        f"{settings.scheme}, {settings.workers} workers, tasks of {1e3 * faults.delay_shift:g} ms: "
        f"a round takes {1e3 * round_s:.1f} ms, noting it {1e3 * observing_s:.3f} ms, "
        f"and an answer of {answer_bytes / 1e3:.0f} kB {1e3 * answer_s:.1f} ms"
    )
    share = observing_s / round_s + answer_s / POLL_S
    verdict("  the main node's time spent on the page", 100 * share, at_most=2, unit="%")
    target = 1.02 if error < 0.02 else None  # a ratio that uncertain can neither meet nor miss it
    verdict(
        f"  round time, watched over unwatched (± {error:.3f})", statistics.median(ratios), at_most=target
    )


def main(pairs: int = PAIRS) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as viewer:
        viewer.submit(time.time).result()
        for workers, scheme, faults in CASES:
            endless = Settings(workers, 3, scheme, "gd", learning_rate=0.001, max_iter=10**9, tol=0)
            measure(endless, faults, viewer, pairs)


if __name__ == "__main__":
    main()
