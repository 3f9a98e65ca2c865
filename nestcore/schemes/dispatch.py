"""Which group each worker of a pool does next. Pure: flags and the time go in, changes to queues come out.

A worker's queue starts as its own groups, and it sends one flag for each entry, in order. So a one-bit flag
says exactly what has been done. Once somebody has finished a group, the others who have it in their queues
are told to skip it: they flag it without computing it, and that flag counts for nothing.

When a worker begins its last group, it is given the unfinished group, among those it holds, that would
otherwise be finished last. That may be one that somebody is on already, since that worker may be frozen. But
it is given nothing that others look sure to finish first: on shared cores, needless work slows the needed.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

_LEAST_GAIN_S = 0.003
"""A group is not worth a message unless it is expected this much sooner."""
_LATENESS_WEIGHT = 2.0
"""A group that is overdue by some time is expected to take this multiple of it more."""


@dataclass(slots=True)
class Change:
    append: list[int] = field(default_factory=list)
    skip: list[int] = field(default_factory=list)
    """Positions in the queue, counted from the start of the round."""


Changes: TypeAlias = dict[int, Change]


@dataclass(slots=True, eq=False)
class Queue:
    held: Collection[int]
    busy_since: float
    """When the current entry was begun."""
    length: int = 0
    unflagged: deque[int] = field(default_factory=deque)
    wanted: dict[int, int] = field(default_factory=dict)
    """The unflagged groups that are not to be skipped, in order, each with its position."""
    done: set[int] = field(default_factory=set)
    pace_s: float | None = None
    """How long its latest groups took."""


class Dispatcher:
    def __init__(self, groups: int, now: float) -> None:
        self.queues: dict[int, Queue] = {}
        self.open = set(range(groups))
        """The groups that are still wanted from somebody."""
        self.deadline = math.inf
        """When `feed_all` should be called, although no flag has come."""
        self._takers: list[list[int]] = [[] for _ in range(groups)]
        self._changes: Changes = {}
        self._flags, self._work_s, self._news_at = 0, 0.0, now

    def seated(self, slot: int, own: Iterable[int], held: Collection[int], now: float) -> None:
        self.queues[slot] = Queue(held, now)
        for group in own:
            self._append(slot, group, now)
            if group not in self.open:
                self._skip(slot, group)

    def lost(self, slot: int) -> None:
        for group in self.queues.pop(slot).wanted:
            self._takers[group].remove(slot)
        self._changes.pop(slot, None)

    def flagged(self, slot: int, now: float) -> int | None:
        """Returns the group that the flag stands for, unless it was to be skipped."""
        queue = self.queues[slot]
        if not queue.unflagged:
            return None
        position, took_s = queue.length - len(queue.unflagged), now - queue.busy_since
        group, queue.busy_since = queue.unflagged.popleft(), now
        if queue.wanted.get(group) != position:
            queue.pace_s = max(self._pace_s(queue), took_s)
            return None
        queue.pace_s = took_s if queue.pace_s is None else (queue.pace_s + took_s) / 2
        self._flags, self._work_s, self._news_at = self._flags + 1, self._work_s + took_s, now
        del queue.wanted[group]
        self._takers[group].remove(slot)
        queue.done.add(group)
        self.open.discard(group)
        for other in list(self._takers[group]):
            self._skip(other, group)
        return group

    def feed(self, slot: int, now: float) -> None:
        """Give this slot more groups, if it is about to run out and can be of use."""
        queue = self.queues[slot]
        while len(queue.wanted) <= 1:
            choices = [
                g for g in queue.held if g in self.open and g not in queue.wanted and g not in queue.done
            ]
            if not choices:
                return
            latest_s, group = max((self._expected_s(group, now), group) for group in choices)
            # Hopeful about a slow or late worker, since the group stays open to the others.
            pace_s = self._pace_s(queue)
            own_s = len(queue.wanted) * max(0.0, pace_s - (now - queue.busy_since)) + min(
                pace_s, self._usual_s
            )
            if latest_s <= own_s + _LEAST_GAIN_S:
                pause_s = max(_LEAST_GAIN_S, self._usual_s / 4, (now - self._news_at) / 4)
                self.deadline = min(self.deadline, now + pause_s)
                return
            self._append(slot, group, now)
            self._changes.setdefault(slot, Change()).append.append(group)

    def feed_all(self, now: float) -> None:
        self.deadline = math.inf
        for slot in sorted(self.queues, key=lambda slot: len(self.queues[slot].wanted)):
            self.feed(slot, now)

    def changes(self) -> Changes:
        """What the workers have yet to be told."""
        changes, self._changes = self._changes, {}
        return changes

    def _append(self, slot: int, group: int, now: float) -> None:
        queue = self.queues[slot]
        if not queue.unflagged:
            queue.busy_since = now
        queue.unflagged.append(group)
        queue.wanted[group], queue.length = queue.length, queue.length + 1
        self._takers[group].append(slot)

    def _skip(self, slot: int, group: int) -> None:
        self._takers[group].remove(slot)
        self._changes.setdefault(slot, Change()).skip.append(self.queues[slot].wanted.pop(group))

    @property
    def _usual_s(self) -> float:
        return self._work_s / max(1, self._flags)

    def _pace_s(self, queue: Queue) -> float:
        return self._usual_s if queue.pace_s is None else queue.pace_s

    def _left_s(self, queue: Queue, groups: int, now: float) -> float:
        """How long it should take to finish this many more groups."""
        if not queue.unflagged:
            return 0.0
        pace_s, spent_s = self._pace_s(queue), now - queue.busy_since
        return max(pace_s - spent_s, _LATENESS_WEIGHT * (spent_s - pace_s)) + (groups - 1) * pace_s

    def _expected_s(self, group: int, now: float) -> float:
        queues = (self.queues[slot] for slot in self._takers[group])
        return min((self._left_s(q, list(q.wanted).index(group) + 1, now) for q in queues), default=math.inf)
