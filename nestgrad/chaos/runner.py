"""Applies a schedule to a cluster, and tells the ledger what the main node's logs say."""

import logging
import math
import signal
import threading
import time
from array import array
from collections import deque
from dataclasses import replace

from nestcore.errors import InputError, RunError
from nestcore.records.faults import ChaosFault, append_fault
from nestcore.records.files import ROUND_FORMAT, RunFiles
from nestcore.records.reading import parse
from nestcore.records.rounds import Layout, Round, read_round
from nestcore.schemes import make_scheme
from nestgrad.chaos.audit import AuditFindings
from nestgrad.chaos.cluster import ClusterUnderTest
from nestgrad.chaos.events import LogEvent, log_entry, read_event
from nestgrad.chaos.follow import Follower
from nestgrad.chaos.hanging import CORRUPT_SIGNAL, HANG_SIGNAL, RELEASE_SIGNAL
from nestgrad.chaos.job import TrainingJob
from nestgrad.chaos.leaders import Leaders
from nestgrad.chaos.ledger import CRASH, Incident, Ledger, Limits
from nestgrad.chaos.memory import MemoryWatch
from nestgrad.chaos.scenario import (
    CORRUPT,
    HANG,
    KILL,
    KILL_MAIN,
    KILL_ZONE,
    ON_LEADER,
    PARTITION,
    PAUSE,
    RESET,
    SLOW,
    SLOWDOWN,
)
from nestgrad.chaos.schedule import MAIN, Fault, name_of

log = logging.getLogger(__name__)

CRASH_EXIT_CODE = 70
"""A worker's, when --crash-prob strikes."""
_KILLS = (KILL, KILL_MAIN, KILL_ZONE)
_TICK_S, _LONGEST_TICK_S = 0.01, 0.1
_STOP_TIMEOUT_S = 10.0
_MOST_LAST_ROUNDS = 2000
_MOST_LINES = 100
"""Of a long schedule, only so many faults are logged. faults.jsonl has them all."""


class Runner:
    """Times are Unix times, to be comparable with the main node's."""

    def __init__(
        self,
        cluster: ClusterUnderTest,
        job: TrainingJob,
        files: RunFiles,
        limits: Limits,
        findings: AuditFindings,
        stop: threading.Event,
    ) -> None:
        self._cluster, self._job, self._files, self._limits = cluster, job, files, limits
        self._findings, self._stop = findings, stop
        self._nodes = {name_of(node): node for node in (*job.main_nodes, *range(job.all_workers))}
        self._main_logs = {node: Follower(cluster.log_of(node)) for node in job.main_nodes}
        self._rounds, self._leaders = Follower(files.rounds), Leaders(cluster, job.main_nodes)
        self.started = self._main_started = time.time()
        settings = job.settings
        self._layout = Layout(settings.scheme, settings.workers, settings.tolerance)
        signals = make_scheme(settings.scheme, settings.workers, settings.tolerance).signals
        self.ledger = Ledger(
            settings.workers, job.all_workers, settings.tolerance, signals, limits, self.started
        )
        self.round_times_s = array("d")
        self.memory = MemoryWatch(
            lambda node: cluster.resident_bytes(self._leaders.leader if node == MAIN else node)
        )
        self._recent_rounds: deque[Round] = deque(maxlen=_MOST_LAST_ROUNDS)
        self._last_round_started = -math.inf
        self.expelled = 0

    def run(self, schedule: list[Fault], ending: TrainingJob | None = None) -> str | None:
        """Until the schedule or the training is over. Returns what went wrong, unless the audit knows.

        After the schedule, the run is resumed as the job `ending`, if there is one, and left to finish.
        """
        for node in self._nodes.values():
            self._cluster.start(node)
        try:
            if self._inject_all(deque(schedule)) and ending:
                self._finish_as(ending)
        except (RunError, InputError) as error:
            return str(error)
        finally:
            self._stop_main_node()
        return None

    @property
    def _is_over(self) -> bool:
        return bool(self._findings.failure) or self._stop.is_set()

    def _inject_all(self, pending: deque[Fault]) -> bool:
        """Returns whether training goes on."""
        ledger, leaders, total, previous_at = self.ledger, self._leaders, len(pending), math.inf
        while (pending or not (ledger.is_calm and leaders.is_calm)) and not self._is_over:
            now = time.time()
            self._read_logs()
            if not self._supervise():
                return False
            if stall := ledger.time_passed(now) or leaders.time_passed(now, self._limits.rejoin_s):
                raise RunError(stall)
            self.memory.sample(now - self.started)
            if previous_at == math.inf and ledger.is_calm:
                log.info("%s: the cluster is training; %d faults to come", self._layout.scheme, total)
                previous_at = now
            for incident in ledger.due(now):
                self._lift(incident)
            if pending and now >= previous_at + pending[0].after_s and self._admits(pending[0]):
                if pending[0].kind == CORRUPT and self._job.settings.verify != "every":
                    self._verify_every_round()
                    continue
                previous_at = time.time()
                fault = pending.popleft()
                for node in fault.nodes:
                    self._inject(replace(fault, node=node))
                self._read_logs()  # all that a killed main node wrote, before the next one cuts it back
                if not (number := total - len(pending)) % math.ceil(total / _MOST_LINES):
                    log.info("%s: fault %d of %d: %s", self._layout.scheme, number, total, fault)
            else:  # looking costs processor time, and little can change within a part of a round
                last_round_s = self.round_times_s[-1] if self.round_times_s else math.inf
                time.sleep(min(max(_TICK_S, last_round_s / 3), _LONGEST_TICK_S))
        return not self._is_over

    def _admits(self, fault: Fault) -> bool:
        return self.ledger.admits(fault) and (fault.kind not in ON_LEADER or self._leaders.is_calm)

    def _verify_every_round(self) -> None:
        """Only from here on, so that earlier faults have met the scheme's own rounds."""
        log.info("%s: restarting the main node with --verify every", self._layout.scheme)
        self._job = replace(self._job, settings=replace(self._job.settings, verify="every"))
        self._restart_as(self._job)
        self.memory.ended(MAIN)
        self.ledger.main_node_replaced(self._main_started)

    def _restart_as(self, job: TrainingJob) -> None:
        self._kill_standby()
        self._cluster.kill(self._leaders.leader)
        for node in self._job.main_nodes:
            self._cluster.lead_to(node, None)
        self._read_logs()
        self._cluster.change_job(job)
        self._main_started = time.time()
        self._cluster.start(self._leaders.leader)

    def _finish_as(self, ending: TrainingJob) -> None:
        log.info("%s: the faults are over; training to the optimum", self._layout.scheme)
        self._restart_as(ending)
        most_rounds = len(self.round_times_s) + _MOST_LAST_ROUNDS
        while self._supervise() and not self._is_over:
            self._read_logs()
            if len(self.round_times_s) > most_rounds:
                raise RunError(
                    f"Newton's method had not ended {_MOST_LAST_ROUNDS} rounds after the last fault"
                )
            if time.time() - max(self._main_started, self._last_round_started) > self._limits.rejoin_s:
                raise RunError(
                    f"stall: no round for {self._limits.rejoin_s:g} s (--rejoin-timeout) at the end"
                )
            time.sleep(_TICK_S)

    def _inject(self, fault: Fault) -> None:
        cluster, node, began = self._cluster, fault.node, time.time()
        if fault.kind in ON_LEADER:
            self._leaders.strike(fault.kind)
        elif fault.kind in _KILLS:
            cluster.kill(node)
        elif fault.kind == PAUSE:
            cluster.pause(node)
        elif fault.kind == HANG:
            cluster.send_signal(node, HANG_SIGNAL)
        elif fault.kind == CORRUPT:
            cluster.send_signal(node, CORRUPT_SIGNAL)
        elif fault.kind == SLOWDOWN:
            cluster.slow_down(node, fault.factor)
        elif fault.kind == PARTITION:
            cluster.links.cut(node)
        elif fault.kind == SLOW:
            cluster.links.slow(node, fault.latency_s, fault.bandwidth)
        elif fault.kind == RESET:
            cluster.links.reset(node)
        if fault.kind in (*_KILLS, CRASH, CORRUPT):
            self.memory.ended(node)
        if fault.kind == KILL_MAIN:
            cluster.lead_to(MAIN, None)
            self._main_started = math.inf
        incident = self.ledger.fault_injected(fault, began, time.time())
        if fault.kind in ON_LEADER:
            self._leaders.await_takeover(incident)
        append_fault(self._files.faults, ChaosFault(began, fault.kind, name_of(node), incident.slot))

    def _lift(self, incident: Incident) -> None:
        kind, node, now = incident.fault.kind, incident.fault.node, time.time()
        if kind in _KILLS:
            self._cluster.start(node)
        elif kind == CORRUPT:
            self._cluster.kill(node)  # unless it has exited on being expelled
            self._cluster.start(node)
        elif kind == PAUSE:
            self._cluster.resume(node)
        elif kind == HANG:
            self._cluster.send_signal(node, RELEASE_SIGNAL)
        elif kind == SLOWDOWN:
            self._cluster.speed_up(node)
        else:
            self._cluster.links.heal(node)
        if node == MAIN:
            self._main_started = now
        self.ledger.fault_lifted(incident, now)

    def _supervise(self) -> bool:
        """Returns whether training goes on. No service may exit unless it is told to."""
        for node in self._nodes.values():
            code = self._cluster.exit_code(node)
            if (
                code is None
                or node == self._leaders.struck
                or self.ledger.active_fault(node) in (*_KILLS, PAUSE, CORRUPT)
            ):
                continue
            if code == 0 and self._files.summary.exists():
                self._read_logs()
                return False
            if node < 0 or code != CRASH_EXIT_CODE or not self._job.faults.crash_prob:
                raise RunError(self._obituary(node, code))
            self._inject(Fault(CRASH, node))
            self._cluster.start(node)
        return True

    def _obituary(self, node: int, code: int) -> str:
        path = self._cluster.log_of(node)
        last = path.read_bytes().rstrip().rpartition(b"\n")[2]
        words = log_entry(last).get("message") or last.decode(errors="replace")
        return f"{name_of(node)} exited by itself with status {code}; {path} ends with: {words}"

    def _read_logs(self) -> None:
        for node, main_log in self._main_logs.items():
            while lines := main_log.new_lines():
                for event in filter(None, map(read_event, lines)):
                    if event.time >= self._main_started:  # otherwise the last words of one that was killed
                        self._note(node, event)
        while lines := self._rounds.new_lines():
            for line in lines:
                one = read_round(parse(line, str(self._files.rounds), ROUND_FORMAT), self._layout)
                if one.time <= self._last_round_started:
                    continue
                self._note_repetition(one)
                flagged = (slot for slot, flags in enumerate(one.progress_s) if flags)
                self.ledger.round_decoded(one.time, one.time + one.latency_s, {*one.responders, *flagged})
                self.round_times_s.append(one.latency_s)
                self._last_round_started = one.time
                if one.time >= self._main_started:
                    self.memory.at_work(MAIN)

    def _note_repetition(self, one: Round) -> None:
        recent, repeated = self._recent_rounds, []
        while recent and recent[-1].number >= one.number:
            repeated.append(recent.pop())
        if repeated:
            self.ledger.rounds_repeated(repeated[0].time + repeated[0].latency_s - repeated[-1].time)
        recent.append(one)

    def _note(self, node: int, event: LogEvent) -> None:
        if self._leaders.note(node, event) and self._job.standby:
            self.ledger.main_node_replaced(event.time)
            self.memory.ended(MAIN)
        elif event.kind == "listening":
            self._cluster.lead_to(node, event.port)
        elif node != self._leaders.leader:
            return
        elif event.kind == "wrong":
            if self.ledger.active_fault(self._nodes.get(event.worker or "", MAIN)) != CORRUPT:
                raise RunError(f"{event.worker} was expelled for a wrong sum, although it is honest")
            self.expelled += 1
        elif event.kind == "lost" and event.slot is not None:
            self.ledger.slot_lost(event.slot)
        elif event.kind in ("ready", "spare") and event.worker in self._nodes:
            worker = self._nodes[event.worker]
            self.ledger.worker_joined(worker, event.slot if event.kind == "ready" else None, event.time)
            if event.kind == "ready":
                self.memory.at_work(worker)
        elif event.kind in ("zone-safe", "zone-unsafe"):
            self.ledger.survives_a_zone = event.kind == "zone-safe"

    def _kill_standby(self) -> None:
        """Or it would take over from a leader that is stopped."""
        for node in set(self._job.main_nodes) - {self._leaders.leader}:
            self._cluster.kill(node)
            self._nodes.pop(name_of(node), None)

    def _stop_main_node(self) -> None:
        """Gently, so that it leaves a checkpoint and no spool."""
        self._kill_standby()
        leader, deadline = self._leaders.leader, time.monotonic() + _STOP_TIMEOUT_S
        self._cluster.send_signal(leader, signal.SIGTERM)
        while self._cluster.exit_code(leader) is None and time.monotonic() < deadline:
            time.sleep(_TICK_S)
        self._cluster.kill(leader)
