"""A worker's side of a round, as a state machine: orders and the time go in, reports come out.

`Assign` starts the tasks of a queue in order, and each finished task is reported with one flag. On a ring the
queue is all the slot's tasks, and the first `Terminate` ends this free run: from then on the worker computes
only what it owes. In a pool the queue starts as the slot's own groups, and `Requeue` changes it. Partial
answers stay until the next round, so any number of `Terminate`s can be answered, each once. One that asks for
a perturbed sum has its task computed again, ahead of the queue.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from nestcore import messages as m
from nestcore.batch import Floats
from nestcore.delays import Faults
from nestcore.errors import ProtocolError, QueryError
from nestcore.limits import MAX_RESULT_VALUE, within
from nestcore.queries import Task
from nestcore.rounding import WORKERS_SEED
from nestcore.schemes.sums import weighted_sum

_LONGEST_FAILURE = 20_000


class InjectedCrashError(Exception):
    """The draw says that the process dies here."""


def failure(cause: m.Cause, error: Exception, grant_id: int, round_number: int = 0) -> m.Failure:
    text, half = str(error), _LONGEST_FAILURE // 2
    if len(text) > _LONGEST_FAILURE:
        text = f"{text[:half]}\n...\n{text[-half:]}"
    return m.Failure(cause, text, grant_id, round_number)


class TaskLoop:
    def __init__(
        self,
        grant: m.Grant,
        tasks: Mapping[int, Task],
        faults: Faults,
        main_abilities: frozenset[str] = m.MAIN_NODE_ABILITIES,
    ) -> None:
        """The caller adds to `tasks` as they are loaded. The queue waits for one that is missing."""
        self._grant, self._tasks, self._faults, self._main_abilities = grant, tasks, faults, main_abilities
        self._tasks_per_shard = grant.groups_per_shard or 1
        self._own = grant.own if grant.groups_per_shard else 1
        self._injects = faults != Faults()
        self._attempt = -1
        self._assign = m.Assign(-1, None)
        self._silent = True
        self._crash_after: int | None = None
        self._delays_s: tuple[float, ...] = ()
        self._overslept_s = self._error = 0.0
        self._clear()

    def _clear(self) -> None:
        numbers = list(self._grant.tasks)
        self._queue = numbers[: self._own] if self._grant.groups_per_shard else numbers
        self._limit, self._flag = len(self._queue), m.Progress(self._assign.round)
        self._flagged = self._begun = 0
        self._skipped: set[int] = set()
        self._partials: dict[int, Floats] = {}
        self._requests: dict[m.Terminate, bool] = {}
        """Each of this round, and whether it has been answered."""
        self._perturbing: list[tuple[m.Terminate, Iterator[Floats | None]]] = []
        self._running: Iterator[Floats | None] | None = None
        self._not_before = -math.inf
        self._start_at: float | None = None
        """When the injected delay of the next task is over, once that is known."""

    @property
    def wake_at(self) -> float:
        """When `step` next has something to do: −inf for at once, inf for not before an order or a load."""
        if self._perturbing:
            return -math.inf
        if self._silent or self._flagged >= self._limit:
            return math.inf
        if self._running or self._is_needless():
            return -math.inf
        if self._queue[self._flagged] not in self._tasks:
            return math.inf
        return -math.inf if self._start_at is None else self._start_at

    @property
    def speculating(self) -> bool:
        """Whether the next step goes into another's rows, which may never be asked of this worker."""
        return self._flagged >= self._own and not self._requests

    def receive(self, order: m.RoundOrder, now: float) -> list[m.Report]:
        if isinstance(order, m.Assign):
            self._assigned(order, now)
        elif order.round != self._assign.round:
            return []
        elif isinstance(order, m.Requeue):
            self._queue += order.append
            self._skipped.update(order.skip)
            self._limit = len(self._queue)
        elif order.perturbed:
            if len(order.groups) != 1 or order.groups[0] not in self._tasks:
                raise ProtocolError("a Terminate for a perturbed sum of a task that is not held")
            if self._assign.theta is not None:
                steps = self._tasks[order.groups[0]](replace(self._assign, perturbation=WORKERS_SEED))
                self._perturbing.append((order, steps))
        else:
            self._requests.setdefault(order, order.tasks == 0)
            if not order.groups:
                if order.tasks > len(self._queue):
                    raise ProtocolError(f"a Terminate for {order.tasks} tasks, of {len(self._queue)}")
                self._limit = max(request.tasks for request in self._requests)
            elif (
                not self._grant.groups_per_shard
                and [*order.groups] != self._queue[order.tasks - 1 : order.tasks]
            ):
                raise ProtocolError("a Terminate for a task that is not at that place on the ring")
        return self._answers()

    def abandon(self) -> None:
        """Free all that the current round holds, ahead of the next Assign."""
        self._assign, self._silent = m.Assign(self._assign.round, None), True
        self._clear()

    def step(self, now: float) -> list[m.Report]:
        """Compute one block. Call this when `wake_at` has come."""
        if self._perturbing:
            if (total := next(self._perturbing[0][1])) is None:
                return []
            return [self._result(self._perturbing.pop(0)[0], total)]
        if not self._is_needless():
            try:
                if (partial := self._compute(now)) is None:
                    return []
            except QueryError as error:
                self._silent, self._attempt = True, 2**32  # not even a retry starts it again
                return [failure("query", error, self._grant.grant_id, self._assign.round)]
            if self._crash_after == len(self._partials):
                raise InjectedCrashError
            if self._error:
                rng = np.random.default_rng([self._grant.slot, self._assign.round])
                partial = partial * rng.uniform(1 - self._error, 1 + self._error, len(partial))
            self._partials[self._queue[self._flagged]] = partial
        self._flagged, self._running, self._start_at = self._flagged + 1, None, None
        return [self._flag, *self._answers()] if self._requests else [self._flag]

    def _is_needless(self) -> bool:
        return self._flagged in self._skipped or self._queue[self._flagged] in self._partials

    def _compute(self, now: float) -> Floats | None:
        if self._running is None:
            if self._injects and not self._delay_is_over(now):
                return None
            self._running = self._tasks[self._queue[self._flagged]](self._assign)
        return next(self._running)

    def _delay_is_over(self, now: float) -> bool:
        if self._start_at is None:
            # Timers fire late; taking that off the next delay keeps it from adding up over the tasks.
            self._start_at = max(now, self._not_before) + max(0.0, self._next_delay_s() - self._overslept_s)
        if now >= self._start_at:
            self._overslept_s = now - self._start_at
        return now >= self._start_at

    def _next_delay_s(self) -> float:
        """A shard's delay is spread evenly over a shard's worth of groups."""
        shard, self._begun = self._begun // self._tasks_per_shard, self._begun + 1
        return self._delays_s[shard % len(self._delays_s)] / self._tasks_per_shard

    def _assigned(self, order: m.Assign, now: float) -> None:
        grant = self._grant
        if order.round > self._assign.round:
            if self._crash_after is not None:  # the round ended before the drawn point
                raise InjectedCrashError
            if order.theta is None:
                raise ProtocolError("an Assign for a new round without θ")
            self._assign = order
            self._clear()
            if not grant.signals:
                self._requests[m.Terminate(order.round, self._limit)] = False
        elif not (order.round == self._assign.round and order.attempt > self._attempt and self._silent):
            return
        if not self._injects:
            self._attempt, self._silent = order.attempt, False
            return
        shards = math.ceil(len(grant.tasks) / self._tasks_per_shard)
        draw = self._faults.draw(grant.seed, grant.slot, order.round, order.attempt, shards)
        self._attempt, self._silent, self._delays_s = order.attempt, draw.silent, draw.task_delays_s
        self._error = draw.error
        if draw.crash_after_tasks is not None:
            self._crash_after = draw.crash_after_tasks * self._tasks_per_shard
        self._begun, self._not_before = 0, now + self._faults.round_delay_s(grant.signals)
        self._start_at = self._not_before + self._next_delay_s() if self._queue else None

    def _answers(self) -> list[m.Report]:
        answers: list[m.Report] = []
        for request, answered in self._requests.items():
            if not answered and (self._grant.groups_per_shard or request.tasks <= self._flagged):
                if self._crash_after is not None:
                    raise InjectedCrashError
                self._requests[request] = True
                answers.append(self._result(request, self._combine(request)))
        return answers

    def _result(self, request: m.Terminate, total: Floats) -> m.Result:
        overflowed = "overflow" in self._main_abilities and not within(total, MAX_RESULT_VALUE)
        return m.Result(
            request.round,
            request.tasks,
            None if overflowed else total,
            request.plain,
            self._attempt,
            request.groups,
            perturbed=request.perturbed,
        )

    def _combine(self, request: m.Terminate) -> Floats:
        try:
            partials = [self._partials[number] for number in request.groups or self._queue[: request.tasks]]
        except KeyError:
            raise ProtocolError("a Terminate for a task that was never done") from None
        if len(partials) == 1:
            return partials[0]  # B₀ is the identity
        rows = self._grant.coefficients
        weights = [1.0] * len(partials) if request.plain or not rows else rows[request.tasks - 1].tolist()
        with np.errstate(over="ignore", invalid="ignore"):
            return weighted_sum(weights, partials)
