"""What became of each slot's work, worked out from the round log."""

import enum
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise

from nestcore.records.rounds import Event, Round
from nestcore.records.run import Run

_CLOSE_UP_ROUNDS = 6


class SlotState(enum.IntEnum):
    USED = 0
    TAKEN_OVER = 1
    NOT_NEEDED = 2
    BEHIND = 3
    SILENCED = 4
    OVERDUE = 5
    ABSENT = 6
    NO_SLOT = 7
    """The cluster was smaller then."""


def _used(line: Round, slot: int) -> Collection[int]:
    if line.used is not None:
        return line.used[slot]
    return range(line.layer + 1 if slot in line.responders else 0)  # all that the first release logged


def fewest_flags(groups: int) -> int:
    """A worker with fewer was left behind. Under `pool` it is normal to be spared a last group or two."""
    return math.ceil(0.75 * groups)


def _is_behind(line: Round, slot: int) -> bool:
    """Under `pool`, spares work in further slots, which have no share of their own."""
    return slot < line.layout.workers and len(line.progress_s[slot]) < fewest_flags(line.groups)


def _task_states(line: Round, slot: int) -> list[SlotState]:
    used, flags = _used(line, slot), len(line.progress_s[slot])
    first_taken = line.own[slot] if line.own else flags
    return [
        SlotState.NOT_NEEDED
        if task not in used
        else SlotState.USED
        if task < first_taken
        else SlotState.TAKEN_OVER
        for task in range(flags)
    ]


def slot_states(run: Run, line: Round, slots: int) -> list[SlotState]:
    """The one most telling thing about each of `slots` slots in a round."""
    states = [SlotState.NO_SLOT] * slots
    faults = run.faults if run.faults and run.faults.fail_prob else None
    for slot, flags in enumerate(line.progress_s):
        tasks = _task_states(line, slot)
        # The log cannot tell silent from slow, but the seed can.
        if faults and (line.retries or not flags) and faults.draw(run.seed, slot, line.number, 0, 0).silent:
            states[slot] = SlotState.SILENCED
        elif _is_behind(line, slot):
            states[slot] = SlotState.BEHIND
        else:
            states[slot] = (
                SlotState.TAKEN_OVER
                if SlotState.TAKEN_OVER in tasks
                else min(tasks, default=SlotState.NOT_NEEDED)
            )
    for state, listed in ((SlotState.OVERDUE, line.overdue), (SlotState.ABSENT, line.absent)):
        for slot in listed:
            states[slot] = state
    return states


def incidents(run: Run) -> list[Event]:
    """The run's events, without those in which workers first joined."""
    events, lost = [], set()
    for event in (event for line in run.rounds for event in line.events):
        if event.kind != "ready" or event.slot in lost:
            events.append(event)
        if event.kind == "ready":
            lost.discard(event.slot)
        elif event.kind != "resumed":
            lost.add(event.slot)
    return events


def outages(run: Run) -> list[tuple[int, float, float]]:
    """Each spell in which a slot had no worker: the slot, and from when to when in Unix time."""
    spells, since = [], dict.fromkeys(run.rounds[0].absent, -math.inf)
    for line in run.rounds:
        for event in line.events:
            if event.kind == "resumed":  # the slots may be others now
                spells += [(slot, start, event.time) for slot, start in since.items()]
                since = dict.fromkeys(line.absent, event.time)
            elif event.kind == "lost" and event.slot is not None:
                since.setdefault(event.slot, event.time)
            elif event.kind == "ready" and event.slot in since:
                spells.append((event.slot, since.pop(event.slot), event.time))
        # A worker takes part before it has all its copies, and only then is it logged as ready.
        for slot in [slot for slot in since if slot < len(line.progress_s) and since[slot] < line.time]:
            if line.progress_s[slot] and slot not in line.absent:
                spells.append((slot, since.pop(slot), line.time))
    return spells + [(slot, start, math.inf) for slot, start in since.items()]


def close_up_rounds(run: Run) -> Sequence[Round]:
    """A few rounds around the first one with a fault, or else around the slowest."""

    def troubled(line: Round) -> bool:
        return bool(line.overdue or line.retries) or any(event.kind == "lost" for event in line.events)

    slowest = max(range(len(run.rounds)), key=lambda index: run.rounds[index].latency_s)
    centre = next((index for index, line in enumerate(run.rounds) if troubled(line)), slowest)
    # The pause before a resume may last days, and would squeeze the rounds out of sight.
    resumes = [at for at, line in enumerate(run.rounds) if any(one.kind == "resumed" for one in line.events)]
    start = max((at for at in resumes if at <= centre), default=0)
    stop = min((at for at in resumes if at > centre), default=len(run.rounds))
    first = max(start, min(centre - 2, stop - _CLOSE_UP_ROUNDS))
    return run.rounds[first : min(stop, first + _CLOSE_UP_ROUNDS)]


def task_bars(
    run: Run, rounds: Sequence[Round], origin: float, end: float
) -> dict[SlotState, list[tuple[int, float, float]]]:
    """For each state, its bars: the slot, and from when to when in seconds since `origin`."""
    bars = defaultdict(list)
    for line in rounds:
        start = line.time - origin
        for slot, state in enumerate(slot_states(run, line, len(line.progress_s))):
            flags, tasks = line.progress_s[slot], _task_states(line, slot)
            if state == SlotState.OVERDUE or _is_behind(line, slot):
                tasks.append(SlotState.OVERDUE if state == SlotState.OVERDUE else SlotState.BEHIND)
            if state == SlotState.SILENCED:  # silence lasts for one attempt
                tasks[:1] = [SlotState.SILENCED]
            for task, (left, right) in zip(tasks, pairwise([0.0, *flags, line.latency_s]), strict=False):
                bars[task].append((slot, start + left, start + right))
    for slot, lost, back in outages(run):
        if lost < end and back > origin:
            bars[SlotState.ABSENT].append((slot, max(lost, origin) - origin, min(back, end) - origin))
    return bars
