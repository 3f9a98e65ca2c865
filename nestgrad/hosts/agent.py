"""The process on each host: it runs that host's workers for as long as it hears from the main node."""

import asyncio
import contextlib
import os
import sys
import tty

from nestcore.machine import usable_cores
from nestgrad.hosts.messages import GREETING, Allow, Hello, Start
from nestgrad.hosts.tunnel import Tunnel
from nestgrad.local.fleet import Fleet


async def serve() -> None:
    tunnel = await _over_standard_streams()
    tunnel.send(Hello(usable_cores()))
    with contextlib.closing(tunnel), contextlib.suppress(EOFError, TimeoutError, ConnectionError):
        start = await tunnel.receive()
        assert isinstance(start, Start)
        listener = await asyncio.start_server(tunnel.carry, "127.0.0.1", 0)
        with contextlib.closing(Fleet(start.workers, start.faults, start.threads, start.zone)) as fleet:
            fleet.connect(
                f"127.0.0.1:{listener.sockets[0].getsockname()[1]}", start.token, roots=start.data_roots
            )
            waits = asyncio.create_task(_follow(tunnel, fleet)), asyncio.create_task(_watch(fleet))
            for ended in (await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED))[0]:
                ended.result()


async def _follow(tunnel: Tunnel, fleet: Fleet) -> None:
    while isinstance(message := await tunnel.receive(), Allow):
        fleet.allow(message.function, message.import_path)


async def _watch(fleet: Fleet) -> None:
    while True:
        fleet.check()
        await asyncio.sleep(1)


async def _over_standard_streams() -> Tunnel:
    for descriptor in (0, 1):
        if os.isatty(descriptor):  # as under `srun --unbuffered`; a terminal would translate some bytes
            tty.setraw(descriptor)
    output = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # so that no stray print lands among the frames
    output.write(GREETING)
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), sys.stdin)
    transport, protocol = await loop.connect_write_pipe(asyncio.streams.FlowControlMixin, output)
    return Tunnel(reader, asyncio.StreamWriter(transport, protocol, None, loop))
