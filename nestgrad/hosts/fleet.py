"""Keeps an agent running on every host, and joins its workers' connections to the main node's server."""

import asyncio
import contextlib
import logging
import os
import secrets
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from subprocess import PIPE

from nestcore.delays import Faults
from nestcore.errors import InputError, RunError
from nestcore.limits import MAX_WORKERS
from nestcore.wire.access import Access, Address
from nestcore.wording import counted
from nestgrad.hosts.launching import Host
from nestgrad.hosts.layout import SCHEME, surviving_tolerance, workers_per_host
from nestgrad.hosts.messages import GREETING, Allow, Hello, Start
from nestgrad.hosts.tunnel import SILENCE_LIMIT_S, Tunnel
from nestgrad.mainnode.serving.server import Server

log = logging.getLogger(__name__)

_GREETING_TIMEOUT_S = 60.0
"""Python can take long to start from a network file system."""
_RETRY_S = (1.0, 10.0)
_FAREWELL_S = 2.0
_NOT_FOUND = 127
"""A shell's exit code."""


@dataclass
class _Agent:
    host: Host
    cores: "Future[int]" = field(default_factory=Future)
    """From the first attempt, and 0 if that failed."""
    trouble: str = ""
    """Why it is away."""
    tunnel: Tunnel | None = None
    """While its workers run."""


class HostFleet:
    """Construction returns when each host has answered or failed. One that fails is tried until `close`."""

    def __init__(
        self,
        hosts: Sequence[Host],
        workers: int | None,
        faults: Faults,
        threads: int = 1,
        spares: int = 0,
        data_roots: Sequence[str] = (),
    ) -> None:
        """Without `workers`, there is one for every `threads` cores of the hosts that answer."""
        if workers is not None and not 1 <= workers <= MAX_WORKERS:
            raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}")
        self._agents = [_Agent(host) for host in hosts]
        self._start = Start(0, "", secrets.token_urlsafe(32), threads, faults, list(data_roots))
        self._allowed: list[Allow] = []
        self._listening, self._closing = asyncio.Event(), asyncio.Event()
        # A loop of its own, in Python's implementation: uvloop would run gRPC's fork handlers for each ssh.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[self._run()], daemon=True)
        self._thread.start()
        try:
            cores = {agent.host.name: count for agent in self._agents if (count := agent.cores.result())}
            if not cores:
                raise RunError(f"no host can run workers; {hosts[0].name}: {self._agents[0].trouble}")
        except BaseException:
            self.close()
            raise
        places = {name: max(1, count // threads) for name, count in cores.items()}
        self.workers = workers or max(1, min(sum(places.values()), MAX_WORKERS) - spares)
        self.shares = workers_per_host(places, min(self.workers + spares, MAX_WORKERS))
        self._workers_per_core = sum(self.shares.values()) / sum(cores.values())

    def layout(self, scheme: str | None, tolerance: int | None, workers: int) -> tuple[str, int]:
        """What is not given is chosen so that a run survives the loss of any one host."""
        scheme = scheme or SCHEME
        if tolerance is None:
            tolerance = surviving_tolerance(scheme, workers, self.shares.values())
        return scheme, tolerance

    @contextlib.contextmanager
    def serving(self) -> Iterator[Server]:
        """A server on loopback and behind a random token, which the hosts' workers then join."""
        server = Server(Address("127.0.0.1", 0), Access(self._start.token))
        with contextlib.closing(server), contextlib.closing(self):
            self._port = server.address.port
            self._loop.call_soon_threadsafe(self._listening.set)
            yield server

    def allow(self, function: str, import_path: Sequence[str]) -> None:
        """Let the workers import this MODULE:FUNCTION, from these folders first."""

        def tell() -> None:
            self._allowed.append(message := Allow(function, list(map(os.path.abspath, import_path))))
            for agent in self._agents:
                if agent.tunnel:
                    agent.tunnel.send(message)

        self._loop.call_soon_threadsafe(tell)

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()
            self._loop.close()

    async def _run(self) -> None:
        tasks = [asyncio.create_task(self._keep_running(agent)) for agent in self._agents]
        await self._closing.wait()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

    async def _keep_running(self, agent: _Agent) -> None:
        pause_s = _RETRY_S[0]
        while True:
            try:
                trouble = await self._run_once(agent)
            except OSError as error:
                trouble = f"cannot run {agent.host.command[0]}: {error.strerror}"
            if not agent.trouble:
                log.warning("host %s is away (%s); it joins if it comes back", agent.host.name, trouble)
                pause_s = _RETRY_S[0]
            agent.trouble = trouble
            if not agent.cores.done():
                agent.cores.set_result(0)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _RETRY_S[1])

    async def _run_once(self, agent: _Agent) -> str:
        """Returns why the agent ended, or never began."""
        # In a session of its own, so that Ctrl-C reaches the owner alone, which then stops all in order.
        process = await asyncio.create_subprocess_exec(
            *agent.host.command, stdin=PIPE, stdout=PIPE, stderr=PIPE, start_new_session=True, limit=2**20
        )
        assert process.stdin
        assert process.stdout
        assert process.stderr
        said: deque[str] = deque(maxlen=2)
        listening = asyncio.create_task(_pass_on(process.stderr, agent, said))
        patience_s, silence = _GREETING_TIMEOUT_S, ""
        try:
            async with asyncio.timeout(patience_s):
                await process.stdout.readuntil(GREETING)
            said.clear()
            patience_s = SILENCE_LIMIT_S
            with contextlib.closing(Tunnel(process.stdout, process.stdin)) as tunnel:
                await self._attend(agent, tunnel)
        except TimeoutError:
            silence = f"no answer for {patience_s:g} s"
        except (EOFError, OSError, ValueError, asyncio.LimitOverrunError):
            pass  # the command's last words say why
        finally:
            agent.tunnel = None
            await _end(process, listening)
        return silence or _last_words(list(said), process.returncode)

    async def _attend(self, agent: _Agent, tunnel: Tunnel) -> None:
        hello, name = await tunnel.receive(), agent.host.name
        assert isinstance(hello, Hello)
        if not agent.cores.done():
            agent.cores.set_result(hello.cores)
        await self._listening.wait()
        # A host that was away at the start has no share, and its workers come as spares.
        count = self.shares.get(name) or max(1, round(hello.cores * self._workers_per_core))
        tunnel.send(replace(self._start, workers=count, zone=name))
        for message in self._allowed:
            tunnel.send(message)
        log.info("host %s%s: %s", name, " is back" * bool(agent.trouble), counted(count, "worker"))
        agent.tunnel, agent.trouble = tunnel, ""
        await tunnel.receive(lambda: asyncio.open_connection("127.0.0.1", self._port))


async def _pass_on(errors: asyncio.StreamReader, agent: _Agent, said: deque[str]) -> None:
    """Before an agent runs, its command's errors may be only a banner, so they wait for a failure."""
    with contextlib.suppress(ValueError):  # an endless line
        async for line in errors:
            if text := line.decode(errors="replace").strip():
                said.append(text)
                if agent.tunnel:
                    log.warning("host %s: %s", agent.host.name, text)


async def _end(process: asyncio.subprocess.Process, listening: "asyncio.Task[None]") -> None:
    """An agent stops its workers when its input ends. One that is cut off notices the silence instead."""
    assert process.stdin
    process.stdin.close()
    exiting = asyncio.create_task(process.wait())
    try:
        await asyncio.wait([exiting, listening], timeout=_FAREWELL_S)
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        # A master connection of ssh may hold the pipes open, and `wait` would wait for that too.
        process._transport.close()  # type: ignore[attr-defined]
        await asyncio.wait([exiting, listening])


def _last_words(said: list[str], exit_code: int | None) -> str:
    words = " ".join(said) or f"its command ended with status {exit_code}"
    if exit_code == _NOT_FOUND:
        return f"{words}; install nestgrad there, or give its path as --remote-command"
    if "No such command 'agent'" in words:
        return "its nestgrad is older than 0.2.0; upgrade it"
    return words
