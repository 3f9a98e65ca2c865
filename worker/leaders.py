"""Which of several main nodes a worker follows. The epoch decides, so a deposed one gets no work done."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import grpc

from nestcore.errors import ProtocolError
from nestcore.messages import NO_TERM, Term
from nestcore.wire.access import Access, Address
from nestcore.wire.cluster_pb2 import FindLeaderRequest, FindLeaderResponse
from nestcore.wire.codec import SERVICE, parse

from .handshake import diagnose_tls

_CALL_S = 5.0
"""A standby keeps the call open until it leads. A call that ends now and then notices a dead connection."""
_PAUSE_S = 0.25
_FOR_THE_SESSION = (grpc.StatusCode.UNIMPLEMENTED, grpc.StatusCode.UNAUTHENTICATED)
"""An earlier release has no such call. A session gets the better answer in both cases."""


class StaleLeaderError(Exception):
    """This main node has been replaced."""


class Epochs:
    """The highest epoch that a worker has met in each run."""

    def __init__(self) -> None:
        self._highest: dict[str, int] = {}

    def admit(self, term: Term) -> None:
        if term.epoch < (highest := self._highest.get(term.run, 0)):
            raise StaleLeaderError(f"its epoch {term.epoch} has been replaced by {highest}")
        self._highest[term.run] = term.epoch


class Scouts:
    """Asks all addresses at once, since a frozen main node neither answers nor hangs up."""

    def __init__(
        self, addresses: Sequence[Address], access: Access, identity: str, dial: Callable[[Address], Any]
    ) -> None:
        self._addresses, self._access, self._identity, self._dial = addresses, access, identity, dial
        self._epochs, self._term = Epochs(), NO_TERM
        self.failures: dict[Address, str] = {}

    def follow(self, term: Term) -> None:
        self._epochs.admit(term)
        self._term = term

    async def leader(self) -> Address:
        """Waits until one of them leads, or refuses this worker."""
        if len(self._addresses) == 1:
            return self._addresses[0]
        return await self._first(self._addresses, is_stranded=True)

    async def successor(self, address: Address) -> Address:
        """Waits until another leads the same run in a higher epoch."""
        return await self._first([other for other in self._addresses if other != address], is_stranded=False)

    async def _first(self, addresses: Sequence[Address], is_stranded: bool) -> Address:
        if not addresses:
            await asyncio.Future()
        scouts = [asyncio.create_task(self._await_leader(address, is_stranded)) for address in addresses]
        try:
            done, _ = await asyncio.wait(scouts, return_when=asyncio.FIRST_COMPLETED)
            return done.pop().result()
        finally:
            for scout in scouts:
                scout.cancel()

    async def _await_leader(self, address: Address, is_stranded: bool) -> Address:
        while True:
            try:
                term = await self._ask(address, is_stranded)
                if is_stranded or term.succeeds(self._term):
                    self.follow(term)
                    return address
            except (StaleLeaderError, ProtocolError) as error:
                self.failures[address] = str(error)
            except grpc.aio.AioRpcError as error:
                if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                    self.failures[address] = "it does not lead, or does not answer"
                    continue
                self.failures[address] = failure = error.details() or error.code().name
                if is_stranded and (
                    error.code() in _FOR_THE_SESSION or await diagnose_tls(address, self._access, failure)
                ):
                    await asyncio.sleep(_PAUSE_S)  # a true leader answers first
                    return address
            await asyncio.sleep(_PAUSE_S)

    async def _ask(self, address: Address, is_stranded: bool) -> Term:
        request = FindLeaderRequest(identity=self._identity, stranded=is_stranded).SerializeToString()
        async with self._dial(address) as channel:
            call = channel.unary_unary(f"/{SERVICE}/FindLeader")
            data = await call(request, timeout=_CALL_S, metadata=self._access.metadata())
        parse(data, answer := FindLeaderResponse())
        return Term(answer.run, answer.epoch)
