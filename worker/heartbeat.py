"""Tells the main node that this process is alive, and finds out whether the main node is.

HTTP/2 pings cannot: a proxy answers them itself, and they queue behind large messages. So heartbeats are
calls on a connection of their own. They come from a thread, because one step of a task may take minutes.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

import grpc

from nestcore.wire.channels import HEARTBEAT_INTERVAL_S, SILENCE_LIMIT_S
from nestcore.wire.cluster_pb2 import HeartbeatRequest
from nestcore.wire.codec import SERVICE

_TIMEOUT_S = SILENCE_LIMIT_S - HEARTBEAT_INTERVAL_S
_AFTER_FAILURE_S = 0.5


class SilenceError(Exception):
    """The main node no longer answers for this session."""


class Heartbeat:
    def __init__(self, identity: str, dial: Callable[[], grpc.Channel], metadata: Any) -> None:
        self._identity, self._dial, self._metadata = identity, dial, metadata
        self.heard_at = self._turned_at = time.monotonic()
        """The session also sets the first, whenever it reads an order."""

    async def run(self, main_abilities: frozenset[str]) -> None:
        """Ends only by raising, or by being cancelled."""
        loop, stop, silence = asyncio.get_running_loop(), threading.Event(), asyncio.Event()
        # The first release has no such call, and shows that it is alive by saying so.
        alive = () if "heartbeats" in main_abilities else (grpc.StatusCode.UNIMPLEMENTED,)

        def beat() -> None:
            if stop.wait(HEARTBEAT_INTERVAL_S):
                return
            with self._dial() as channel, contextlib.suppress(RuntimeError):  # the loop may have closed
                timeout_s = _TIMEOUT_S
                while (answered := self._beat(channel, alive, timeout_s)) or self._left_s() > 0:
                    loop.call_soon_threadsafe(self._note_turn)
                    if stop.wait(HEARTBEAT_INTERVAL_S if answered else _AFTER_FAILURE_S):
                        return
                    timeout_s = _TIMEOUT_S if answered else max(_AFTER_FAILURE_S, self._left_s())
                loop.call_soon_threadsafe(silence.set)

        threading.Thread(target=beat, name="nestgrad-heartbeat", daemon=True).start()
        try:
            await silence.wait()
            await asyncio.sleep(0.1)  # after a long step, a Shutdown may be waiting to be read
        finally:
            stop.set()
        raise SilenceError(f"no sign of life for {SILENCE_LIMIT_S:g} s")

    def _note_turn(self) -> None:
        self._turned_at = time.monotonic()

    def _left_s(self) -> float:
        return self.heard_at + SILENCE_LIMIT_S - time.monotonic()

    def _beat(self, channel: grpc.Channel, alive: tuple[grpc.StatusCode, ...], timeout_s: float) -> bool:
        busy_s = max(0.0, time.monotonic() - self._turned_at - HEARTBEAT_INTERVAL_S)
        request = HeartbeatRequest(identity=self._identity, busy_s=busy_s).SerializeToString()
        call: Any = channel.unary_unary(f"/{SERVICE}/Heartbeat")
        try:
            call(request, timeout=timeout_s, metadata=self._metadata)
        except grpc.RpcError as error:
            if error.code() not in alive:
                return False
        self.heard_at = time.monotonic()
        return True
