"""A main node's server for a local fleet: on loopback, on a free port, behind a random token."""

import contextlib
import secrets
from collections.abc import Iterator
from pathlib import Path

from nestcore.wire.access import Access, Address
from nestgrad.local.fleet import Fleet
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.serving.server import Server


@contextlib.contextmanager
def serving(fleet: Fleet, scratch: Path | None = None) -> Iterator[Server]:
    """The files that the workers map go into `scratch`, by default among the temporary files."""
    token = secrets.token_urlsafe(32)
    with (
        contextlib.closing(Server(Address("127.0.0.1", 0), Access(token))) as server,
        contextlib.closing(fleet),
    ):
        fleet.connect(str(server.address), token, scratch)
        server.data.neighbours = fleet
        yield server


class FleetWatch(Observer):
    """Ends a fit whose workers will never come back, without waiting out the timeout."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def waiting(self) -> None:
        self._fleet.check()
