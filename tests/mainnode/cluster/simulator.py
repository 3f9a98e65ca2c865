"""The real coordinator, mailboxes and task loops, joined by a simulated network and clock."""

import heapq
import itertools
import math
import random
from collections import Counter, deque
from functools import cache

import numpy as np

from nestcore import messages as m
from nestcore.delays import Faults
from nestcore.schemes import make_scheme
from nestgrad.mainnode.cluster.coordinator import Coordinator
from nestgrad.mainnode.cluster.instructions import Announce, Deliver, Expel, Send
from nestgrad.mainnode.cluster.job_spec import JobSpec
from nestgrad.mainnode.serving.mailbox import Mailbox
from nestgrad.worker.leaders import Epochs
from nestgrad.worker.tasks import InjectedCrashError, TaskLoop
from tests.mainnode.cluster.takeovers import Succession

cached_scheme = cache(make_scheme)
PARTIALS = np.random.default_rng(0).uniform(1, 2, (2048, 3))
LOAD_S = 0.01
ABILITIES = m.SESSION_ABILITIES | {"query:hessian"}


@cache
def sum_of(keys):
    return PARTIALS[list(map(int, keys))].sum(axis=0)


class Process:
    """A worker process. A frozen one does nothing, and what it would have done waits for the thaw."""

    def __init__(self, world, zone="", abilities=ABILITIES):
        self.world, self.identity = world, f"worker {next(world.serial)}"
        self.zone, self.abilities, self.faults, self.load_s = zone, abilities, world.faults, world.load_s
        self.held, self.returning, self.alive = frozenset(), False, True
        self.backlog = None
        self.latency_s = world.latency_s
        self.stream = self.tasks = self.slot = None
        self.wake_token = self.wanted = None
        self.computed, self.epochs, self.term = 0, Epochs(), None
        self.connect()

    def later(self, delay_s, action, *arguments):
        self.world.after(delay_s, self.run, action, arguments)

    def run(self, action, arguments):
        if self.backlog is not None:
            self.backlog.append((action, arguments))
        elif self.alive:
            try:
                action(*arguments)
            except InjectedCrashError:
                self.world.kill(self, restart_after_s=0.02)

    def freeze(self):
        if self.backlog is None:
            self.backlog = []

    def hang(self):
        """From its next round it finishes nothing, although it reads orders and keeps its connection."""
        self.faults = Faults(delay_shift=1e9)

    def thaw(self):
        backlog, self.backlog = self.backlog or [], None
        for action, arguments in backlog:
            self.run(action, arguments)

    def connect(self):
        self.tasks = self.wake_token = self.wanted = None
        self.stream = Stream(self)
        self.stream.to_main(
            [m.Join(self.identity, self.identity, self.held, self.returning, 1, self.abilities, self.zone)]
        )

    def disconnected(self, stream):
        if stream is self.stream:
            self.connect()

    def obey(self, stream, order):
        if stream is not self.stream:
            return
        if isinstance(order, m.RoundOrder):
            assert self.tasks, "round traffic reached a worker without a slot"
            self.advance(self.tasks.receive(order, self.world.now))
        elif isinstance(order, m.Welcome):
            self.returning, self.term = True, stream.term
            self.epochs.admit(stream.term)
        elif isinstance(order, m.Standby):
            self.tasks = self.wake_token = self.wanted = None
        else:
            if isinstance(order, m.Grant):
                self.grant_id, self.slot, self.loaded, self.wake_token = order.grant_id, order.slot, {}, None
                self.tasks = TaskLoop(order, self.loaded, self)
            self.wanted = order.tasks
            self.held &= {chunk.key for task in order.tasks.values() for chunk in task}
            for number in self.loaded.keys() - order.tasks.keys():
                del self.loaded[number]
            self.load(order.tasks)

    def draw(self, *arguments):
        """The task loop takes the process for its faults, so that a story can change them at any time."""
        return self.faults.draw(*arguments)

    def round_delay_s(self, signals):
        return self.faults.round_delay_s(signals)

    def load(self, wanted, arrived=frozenset()):
        if self.wanted is not wanted:
            return
        self.held |= arrived
        for number, chunks in wanted.items():
            if missing := frozenset(chunk.key for chunk in chunks) - self.held:
                self.world.counts["downloads"] += len(missing)
                self.later(self.load_s * len(missing), self.load, wanted, missing)
                break
            self.loaded.setdefault(number, self.task(chunks))
        self.advance([m.Ready(self.grant_id, tuple(self.loaded))] if self.loaded else [])

    def task(self, chunks):
        rows = sum_of(tuple(chunk.key for chunk in chunks))

        def steps(assign):
            self.computed += 1
            self.world.in_task(self, assign)
            yield rows * assign.theta[0, 0]

        return steps

    def advance(self, reports):
        now = self.world.now
        while (wake_at := self.tasks.wake_at) <= now:
            reports += self.tasks.step(now)
        if reports:
            self.stream.to_main(reports)
        if wake_at != self.wake_token and wake_at < math.inf:
            self.wake_token = wake_at
            self.world.at(wake_at, self.run, self.wake, (wake_at,))

    def wake(self, token):
        if token == self.wake_token:
            self.wake_token = None
            self.advance([])


class Stream:
    """Keeps order in each direction. Like a gRPC write, an order is taken only when the last has gone."""

    def __init__(self, process):
        self.process, self.world = process, process.world
        self.coordinator, self.term = self.world.coordinator, self.world.succession.leader.manifest.lease.term
        self.member, self.open, self.writing = None, True, False
        self.mailbox, self.sent = Mailbox(), deque(maxlen=8)
        self.arrives_at = 0.0

    def to_main(self, reports):
        self.sent.append(reports)
        self.arrives_at = max(self.arrives_at, self.world.now + self.process.latency_s)
        self.world.at(self.arrives_at, self.arrived, reports)

    def arrived(self, reports):
        world = self.world
        if not self.open or self.coordinator is not world.coordinator:
            self.close()
        elif self.member is None:
            self.member, instructions = world.coordinator.worker_joined(reports[0], world.now)
            world.streams[self.member] = self
            world.execute(instructions)
        else:
            world.execute(world.coordinator.reports_arrived(self.member, reports, world.now))

    def to_worker(self, order):
        self.mailbox.put(order)
        assert len(self.mailbox) <= 6 + (
            4 * len(self.world.job.chunks) if self.world.scheme.pooled else 2 * self.world.scheme.depth
        )
        if not self.writing:
            self.write()

    def write(self):
        self.writing = self.open and bool(self.mailbox)
        if self.writing:
            self.process.later(self.process.latency_s, self.written, self.mailbox.take())

    def written(self, order):
        self.write()
        self.process.obey(self, order)

    def close(self, tell_main=True):
        world = self.world
        if self.open:
            self.open = False
            self.process.later(0.02, self.process.disconnected, self)
        if tell_main and self.member and self.coordinator is world.coordinator:
            world.execute(world.coordinator.worker_left(self.member, "closed", world.now))


class World:
    def __init__(
        self, name, workers, tolerance, faults=None, spares=0, seed=0, latency_s=0.001, wait_s=math.inf,
        chunks=None, zones="", load_s=None,
    ):  # fmt: skip
        self.scheme = cached_scheme(name, workers, tolerance, seed)
        self.faults, self.latency_s = faults or Faults(delay_shift=0.01), latency_s
        chunks = chunks or workers * (8 if self.scheme.pooled else 1)
        self.load_s = load_s or LOAD_S * workers / chunks
        self.job = JobSpec(
            self.scheme, tuple(m.Chunk(str(i), 1) for i in range(chunks)), m.Problem(1, 2), wait_s
        )
        self.total = PARTIALS[:chunks].sum(axis=0)
        self.query, self.in_task = m.GRADIENT, lambda process, assign: None
        self.now, self.events, self.serial = 0.0, [], itertools.count()
        self.streams, self.counts, self.announcements = {}, Counter(), []
        self.round, self.wanted, self.ending = 0, False, None
        self.succession = Succession(self)
        self.restart_main_node()
        self.processes = [Process(self, zones[i : i + 1]) for i in range(workers + spares)]

    def at(self, time, action, *arguments):
        heapq.heappush(self.events, (time, next(self.serial), action, arguments))

    def after(self, delay_s, action, *arguments):
        self.at(self.now + delay_s, action, *arguments)

    def run(self, for_s, until=lambda: False):
        end = self.now + for_s
        while not until():
            due = self.coordinator.deadline
            next_event = self.events[0][0] if self.events else math.inf
            if min(due, next_event) > end:
                self.now = end
                return
            if due < next_event:
                self.now = max(self.now, due)
                self.execute(self.coordinator.time_passed(self.now))
                assert self.coordinator.deadline > self.now, "the deadline did not move on"
            else:
                self.now, _, action, arguments = heapq.heappop(self.events)
                action(*arguments)

    def start_round(self):
        self.round, self.wanted, self.ending = self.round + 1, True, None
        self.request()

    def request(self):
        # θ scales every partial gradient, so a result from another round would show in the sum.
        self.execute(
            self.coordinator.round_requested(
                self.round, np.full((2, 1), 1.0 * self.round), self.query, self.now
            )
        )

    def finish_round(self, within_s=1000):
        self.run(within_s, until=lambda: self.ending)
        assert self.ending, "the round never ended"
        return self.ending

    def play_round(self, within_s=1000):
        self.start_round()
        return self.finish_round(within_s)

    def execute(self, instructions):
        for instruction in instructions:
            if isinstance(instruction, Send):
                self.counts[type(instruction.order).__name__] += 1
                self.streams[instruction.member].to_worker(instruction.order)
            elif isinstance(instruction, Deliver):
                outcome = instruction.outcome
                assert self.wanted
                if not isinstance(outcome, Exception):
                    assert outcome.round == self.round
                    assert np.abs(outcome.vector / (self.total * self.round) - 1).max() < 1e-10
                    if self.round <= 3:  # long stories need no store
                        self.succession.leader.commit()
                self.wanted, self.ending = False, outcome
            elif isinstance(instruction, Expel):
                self.counts["expelled"] += 1
                self.streams[instruction.member].close(tell_main=False)
            elif isinstance(instruction, Announce):
                self.counts[instruction.kind] += 1
                self.announcements.append(instruction.text)

    def play_for(self, seconds):
        """Rounds back to back, all of which must be decoded."""
        end, outcomes = self.now + seconds, []
        while self.now < end:
            outcomes.append(self.play_round())
            assert not isinstance(outcomes[-1], Exception), outcomes[-1]
        return outcomes

    def holder(self, slot):
        return self.streams[self.coordinator.membership.holders[slot]].process

    def kill(self, process, restart_after_s=None):
        if process.alive:
            process.alive, process.backlog = False, None
            self.after(process.latency_s, process.stream.close)
            if restart_after_s is not None:
                self.after(restart_after_s, self.replace, process)

    def replace(self, process):
        self.processes[self.processes.index(process)] = Process(self, process.zone)

    def restart_main_node(self):
        self.coordinator, streams, self.streams = Coordinator(), self.streams, {}
        for stream in streams.values():
            stream.close()
        self.execute(self.coordinator.job_changed(self.job, self.now))
        if self.wanted:
            self.request()


def warmed_up(name, workers=8, tolerance=3, **options):
    world = World(name, workers, tolerance, **options)
    world.run(1)
    for _ in range(3):
        world.play_round()
    return world


def strike(world, rng: random.Random, victims):
    """One random fault that passes by itself, and its name."""
    process, lasts_s = world.processes[rng.choice(victims)], 10 ** rng.uniform(-3, 1.3)
    stream = process.stream
    kind = rng.choice(
        [
            "kill",
            "kill",
            "freeze",
            "freeze",
            "drop",
            "reset",
            "half-open",
            "slow",
            "replay",
            "junk",
            "main",
            "takeover",
        ]
    )
    if kind == "kill":
        world.kill(process, restart_after_s=lasts_s)
    elif kind in ("freeze", "drop"):
        process.freeze()
        if kind == "drop":  # frozen for so long that its slot is given away
            world.after(lasts_s / 2, stream.close)
        world.after(lasts_s, process.thaw)
    elif kind == "reset":
        stream.close()
    elif kind == "half-open":  # the worker is back before the main node has missed it
        stream.close(tell_main=False)
        world.after(lasts_s, stream.close)
    elif kind == "slow":
        process.latency_s = rng.uniform(0.01, 0.3)
        world.after(lasts_s, setattr, process, "latency_s", world.latency_s)
    elif kind == "replay" and stream.member:
        # A flag is one bit, so a pool relies on the stream to deliver each once.
        replayed = [
            r
            for r in rng.choice(stream.sent)
            if not (world.scheme.pooled and isinstance(r, m.Progress | m.Ready))
        ]
        stream.to_main(replayed)
    elif kind == "junk" and stream.member:
        vector = rng.choice([np.array([1.0, np.nan, 1.0]), np.full(3, np.inf), np.ones(2)])
        stream.to_main([m.Result(world.round, rng.randint(0, 4), vector)])
    elif kind == "main":
        world.restart_main_node()
    elif kind == "takeover":
        world.succession.cut_leader_off(rng)
    return kind
