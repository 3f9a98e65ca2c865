"""A TCP relay whose links, one per worker and main node, can be cut, slowed and reset without privileges.

It is a process of its own, next to the services. It prints its ports as one line of JSON, then answers each
command line on standard input with an empty line, and exits when that input ends.
"""

import asyncio
import json
import math
import socket
import struct
import sys
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, cast

_BACKLOG_BYTES = 256 * 1024
"""Past this the relay stops reading, so the sender blocks as it would on a real link."""
_PACKET_BYTES = 1460


class RelayLink:
    """One worker's way to one main node, however many connections it makes."""

    def __init__(self) -> None:
        self.upstream: tuple[str, int] | None = None
        self.is_worker_cut = self.is_main_cut = False
        self.slowness: tuple[float, float] | None = None
        """Seconds of latency, and bytes a second."""
        self.ends: set[End] = set()

    @property
    def is_cut(self) -> bool:
        return self.is_worker_cut or self.is_main_cut


class End(asyncio.Protocol):
    """One socket of a relayed connection, and what it has received that is not yet passed on."""

    def __init__(self, link: RelayLink, peer: "End | None" = None) -> None:
        self._link, self._peer = link, peer
        self._loop = asyncio.get_running_loop()
        self._backlog: deque[tuple[float, bytes]] = deque()
        """Each with the time it is due. Empty bytes are the end of the stream."""
        self._backlog_bytes, self._sent_until, self._is_full = 0, -math.inf, False
        self._timer: asyncio.TimerHandle | None = None
        self._dialling: asyncio.Task[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._link.ends.add(self)
        if self._peer is None:
            self.pass_on()
        elif self._peer._transport.is_closing():
            self.reset()
        else:
            self._peer._peer = self
            self._peer.pass_on()

    def data_received(self, data: bytes) -> None:
        size = _PACKET_BYTES if self._link.slowness else len(data)
        for start in range(0, len(data), size):
            self._enqueue(data[start : start + size])
        self.pass_on()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._peer is None:  # it never got through, so the main node need not hear of it
            self._link.ends.discard(self)
            return
        self._enqueue(b"")
        self.pass_on()
        self.resume_writing()

    def pause_writing(self) -> None:
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = False
        if self._peer:
            self._loop.call_soon(self._peer.pass_on)

    def reset(self) -> None:
        """Close with RST rather than FIN, and lose whatever is under way."""
        self._backlog.clear()
        self._backlog_bytes = 0
        if (raw := self._transport.get_extra_info("socket")).fileno() >= 0:
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self._transport.abort()
        else:
            self._link.ends.discard(self)

    def _enqueue(self, data: bytes) -> None:
        due = -math.inf
        if self._link.slowness:
            latency_s, bandwidth = self._link.slowness
            self._sent_until = max(self._sent_until, self._loop.time()) + len(data) / bandwidth
            due = self._sent_until + latency_s
        else:
            self._sent_until = due
        self._backlog.append((due, data))
        self._backlog_bytes += len(data)

    def pass_on(self) -> None:
        """A cut link loses nothing: TCP would deliver it all once healed, the end of the stream too."""
        if self._timer:
            self._timer.cancel()
        link, peer = self._link, self._peer
        if not (peer or link.is_cut or self._dialling):
            self._dialling = asyncio.create_task(self._dial())
        while peer and self._backlog and not link.is_cut and not peer._is_full:
            due, data = self._backlog[0]
            if link.slowness and due > self._loop.time():
                self._timer = self._loop.call_at(due, self.pass_on)
                break
            self._backlog.popleft()
            self._backlog_bytes -= len(data)
            if not data:
                peer._transport.close()
                link.ends.discard(self)
            elif not peer._transport.is_closing():
                peer._transport.write(data)
        if self._backlog_bytes > _BACKLOG_BYTES:
            self._transport.pause_reading()
        else:
            self._transport.resume_reading()

    async def _dial(self) -> None:
        try:
            if self._link.upstream is None:
                raise ConnectionRefusedError
            await self._loop.create_connection(partial(End, self._link, self), *self._link.upstream)
        except OSError:
            self.reset()


def _obey(link: RelayLink, command: dict[str, Any]) -> None:
    if "upstream" in command:
        link.upstream = tuple(command["upstream"]) if command["upstream"] else None
        return
    if command.get("reset"):
        for end in list(link.ends):
            end.reset()
        return
    if "main_cut" in command:
        link.is_main_cut = command["main_cut"]
    else:
        link.is_worker_cut, link.slowness = command.get("cut", False), command.get("slowness")
    for end in list(link.ends):
        end.pass_on()


async def _serve(host: str, ports: list[int]) -> None:
    loop, links = asyncio.get_running_loop(), [RelayLink() for _ in ports]
    servers = []
    for link, port in zip(links, ports, strict=True):
        accept: Callable[[], End] = partial(End, link)
        servers.append(await loop.create_server(accept, host, port))
    print(json.dumps([server.sockets[0].getsockname()[1] for server in servers]), flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        command = json.loads(line)
        for number in command["links"]:
            _obey(links[number], command)
        print(flush=True)


if __name__ == "__main__":
    asyncio.run(_serve(sys.argv[1], [int(port) for port in sys.argv[2:]]))
