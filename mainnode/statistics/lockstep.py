"""Runs several optimisers side by side, so that one round can answer them all.

An optimiser calls for an answer and goes on when it has one. So each gets a thread, which is held at its
call until every other is held too or has finished. Rounds are run by the calling thread alone.
"""

import contextvars
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import TypeAlias, TypeVar

from nestcore.batch import Floats
from nestcore.messages import Query

from ..optimisers.objective import Ask

Result = TypeVar("Result")
Request: TypeAlias = tuple[Floats, Query]
Serve: TypeAlias = Callable[[Mapping[int, Request]], Mapping[int, Floats]]
"""Given the request of each waiting optimiser by its position, answers at least one."""


class _AbandonedError(Exception):
    """Unwinds an optimiser when another has failed, or the user has interrupted."""


class Lockstep:
    """It is of no further use once `run` has failed."""

    def __init__(self, count: int, serve: Serve) -> None:
        self._serve = serve
        self._stops: SimpleQueue[tuple[int, Request | None]] = SimpleQueue()
        self._replies: list[SimpleQueue[Floats | None]] = [SimpleQueue() for _ in range(count)]
        # The same from one run to the next, by which an optimiser knows that its sums still hold.
        self._asks = [partial(self._ask, index) for index in range(count)]

    def run(self, optimise: Callable[[int, Ask], Result]) -> list[Result]:
        results: list[Future[Result]] = [Future() for _ in self._asks]

        def run_one(index: int) -> None:
            try:
                results[index].set_result(optimise(index, self._asks[index]))
            except BaseException as error:
                results[index].set_exception(error)
            self._stops.put((index, None))

        try:
            for index in range(len(results)):
                run = contextvars.copy_context().run  # so that messages are worded for the same user
                threading.Thread(target=run, args=(run_one, index), name="nestgrad-fold", daemon=True).start()
            self._answer(results)
        except BaseException:
            for replies in self._replies:
                replies.put(None)
            raise
        return [result.result() for result in results]

    def _answer(self, results: list[Future[Result]]) -> None:
        waiting: dict[int, Request] = {}
        running = len(results)
        while running:
            for index, request in (self._stops.get() for _ in range(running)):
                if request:
                    waiting[index] = request
                else:
                    results[index].result()  # raises what the optimiser raised
            answers = self._serve(dict(sorted(waiting.items()))) if waiting else {}
            for index, answer in answers.items():
                del waiting[index]
                self._replies[index].put(answer)
            running = len(answers)

    def _ask(self, index: int, theta: Floats, query: Query) -> Floats:
        self._stops.put((index, (theta, query)))
        if (reply := self._replies[index].get()) is None:
            raise _AbandonedError
        return reply
