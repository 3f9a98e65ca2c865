"""A worker's side of a round, as a state machine: orders and the time go in, reports come out.

`Assign` starts the tasks in order, and each finished task is reported with one flag. The first `Terminate`
ends this free run: from then on the worker computes only what it owes. Partial gradients stay until the
next round, so any number of `Terminate`s can be answered, each once.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nestcore.batch import Floats
from nestcore.delays import Faults
from nestcore.errors import ProtocolError
from nestcore.limits import MAX_COEFFICIENT, within
from nestcore.messages import Assign, Grant, Progress, Report, Result, Terminate
from nestcore.queries import Task


class InjectedCrashError(Exception):
    """The draw says that the process dies here."""


class TaskLoop:
    def __init__(self, grant: Grant, tasks: Sequence[Task], faults: Faults) -> None:
        self._grant, self._tasks, self._faults = grant, tasks, faults
        self._round = self._attempt = -1
        self._assign = Assign(-1, None)
        self._silent = True
        self._crash_after: int | None = None
        self._delays_s: tuple[float, ...] = ()
        self._partials: list[Floats] = []
        self._requests: dict[tuple[int, bool], bool] = {}
        """Every (tasks, plain) asked for in this round, and whether it has been answered."""
        self._limit = 0
        self._running: Iterator[Floats | None] | None = None
        self._start_at: float | None = None
        """When the injected delay of the next task is over, once that is known."""
        self._overslept_s = 0.0

    @property
    def wake_at(self) -> float:
        """When `step` next has something to do: −inf for at once, inf for not before another order."""
        if self._silent or len(self._partials) >= self._limit:
            return math.inf
        return -math.inf if self._start_at is None else self._start_at

    @property
    def speculating(self) -> bool:
        """Whether the next step goes into a later layer that nobody may ever ask for."""
        return bool(self._partials) and not self._requests

    def receive(self, order: Assign | Terminate, now: float) -> list[Report]:
        if isinstance(order, Assign):
            self._assigned(order, now)
        elif order.round == self._round:
            if order.tasks > len(self._tasks):
                raise ProtocolError(f"a Terminate for {order.tasks} tasks, of {len(self._tasks)}")
            self._requests.setdefault((order.tasks, order.plain), order.tasks == 0)
            self._limit = max(tasks for tasks, _ in self._requests)
        return self._answers()

    def step(self, now: float) -> list[Report]:
        """Compute one block. Call this when `wake_at` has come."""
        if self._running is None:
            if self._start_at is None:
                # Timers fire late; taking that off the next delay keeps it from adding up over the tasks.
                self._start_at = now + max(0.0, self._delays_s[len(self._partials)] - self._overslept_s)
            if now < self._start_at:
                return []
            self._overslept_s, self._start_at = now - self._start_at, None
            self._running = self._tasks[len(self._partials)](self._assign)
        partial = next(self._running)
        if partial is None:
            return []
        if self._crash_after == len(self._partials):
            raise InjectedCrashError
        self._running = None
        self._partials.append(partial)
        return [Progress(self._round), *self._answers()]

    def _assigned(self, order: Assign, now: float) -> None:
        grant = self._grant
        if order.round > self._round:
            if self._crash_after is not None:  # the round ended before the drawn point
                raise InjectedCrashError
            theta = order.theta
            if theta is None:
                raise ProtocolError("an Assign for a new round without θ")
            if not within(theta, MAX_COEFFICIENT):
                raise ProtocolError("an Assign whose θ is not finite")
            self._round, self._assign = order.round, order
            self._partials, self._running, self._limit = [], None, len(self._tasks)
            self._requests = {} if grant.signals else {(self._limit, False): False}
        elif not (order.round == self._round and order.attempt > self._attempt and self._silent):
            return
        draw = self._faults.draw(grant.seed, grant.slot, order.round, order.attempt, len(self._tasks))
        self._attempt, self._silent, self._delays_s = order.attempt, draw.silent, draw.task_delays_s
        if draw.crash_after_tasks is not None:
            self._crash_after = draw.crash_after_tasks
        self._start_at = now + self._faults.round_delay_s(grant.signals) + draw.task_delays_s[0]

    def _answers(self) -> list[Report]:
        answers: list[Report] = []
        for (tasks, plain), answered in self._requests.items():
            if not answered and tasks <= len(self._partials):
                if self._crash_after is not None:
                    raise InjectedCrashError
                self._requests[tasks, plain] = True
                answers.append(Result(self._round, tasks, self._combine(tasks, plain), plain, self._attempt))
        return answers

    def _combine(self, tasks: int, plain: bool) -> Floats:
        if tasks == 1:
            return self._partials[0]  # B₀ is the identity
        rows = self._grant.coefficients
        row = np.ones(tasks) if plain or not rows else rows[tasks - 1]
        vector: Floats = row[0] * self._partials[0]
        for coefficient, partial in zip(row[1:], self._partials[1:tasks], strict=True):
            vector += coefficient * partial
        return vector
