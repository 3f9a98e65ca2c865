"""Carries many TCP connections over one pair of pipes, such as the standard streams of ssh or srun.

A frame is its kind, the number of its connection, a length, and that many bytes. The receiver never waits
for a connection to take its bytes, so a frozen worker holds up no other. What piles up for such a worker is
bounded by gRPC's own flow control.
"""

import asyncio
import contextlib
import enum
import itertools
import struct
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from nestgrad.hosts.messages import Message, decode, encode

SILENCE_LIMIT_S = 20.0
"""After this long without a frame, either end gives the other up."""
_PING_INTERVAL_S = 2.0
_HEADER = struct.Struct("!BII")
_MOST_BYTES = 64 * 1024
"""Of one frame of a connection, so that a heartbeat does not wait long behind a download."""

Connection: TypeAlias = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class _Kind(enum.IntEnum):
    OPEN = 1
    DATA = 2
    CLOSE = 3
    MESSAGE = 4
    PING = 5


class Tunnel:
    """Receiving raises EOFError when the pipe ends, and TimeoutError when it stays silent."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._connections: dict[int, asyncio.StreamWriter] = {}
        self._numbers = itertools.count(1)
        self._tasks = {asyncio.create_task(self._ping())}

    def send(self, message: Message) -> None:
        self._write(_Kind.MESSAGE, 0, encode(message))

    def carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Join a connection that was accepted here to a new one at the other end."""
        self._write(_Kind.OPEN, number := next(self._numbers))
        self._adopt(number, reader, writer)

    async def receive(self, dial: Callable[[], Awaitable[Connection]] | None = None) -> Message:
        """Relay frames until the next message. `dial` makes the connections that the other end asks for."""
        while True:
            async with asyncio.timeout(SILENCE_LIMIT_S):
                kind, number, length = _HEADER.unpack(await self._reader.readexactly(_HEADER.size))
                payload = await self._reader.readexactly(length)
            connection = self._connections.get(number)
            if kind == _Kind.MESSAGE:
                return decode(payload)
            if kind == _Kind.OPEN and dial:
                try:
                    self._adopt(number, *await dial())
                except OSError:
                    self._write(_Kind.CLOSE, number)
            elif kind == _Kind.DATA and connection and not connection.is_closing():
                connection.write(payload)
            elif kind == _Kind.CLOSE and connection:
                connection.close()

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        for connection in self._connections.values():
            connection.transport.abort()
        self._writer.close()

    def _write(self, kind: _Kind, number: int, payload: bytes = b"") -> None:
        if not self._writer.is_closing():
            self._writer.write(_HEADER.pack(kind, number, len(payload)) + payload)

    def _adopt(self, number: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections[number] = writer
        self._tasks.add(task := asyncio.create_task(self._forward(number, reader)))
        task.add_done_callback(self._tasks.discard)

    async def _forward(self, number: int, reader: asyncio.StreamReader) -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(_MOST_BYTES):
                self._write(_Kind.DATA, number, data)
                await self._writer.drain()
        self._write(_Kind.CLOSE, number)
        self._connections.pop(number).close()

    async def _ping(self) -> None:
        while True:
            self._write(_Kind.PING, 0)
            await asyncio.sleep(_PING_INTERVAL_S)
