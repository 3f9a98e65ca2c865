"""What a worker holds under one Grant: it loads the tasks, its own first, while rounds use those it has."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import grpc
import numpy as np

from nestcore import messages as m
from nestcore import queries
from nestcore.batch import Floats
from nestcore.errors import InputError, ProtocolError, QueryError, RunError, may_pass
from nestcore.wording import counted

from .sources.base import Line
from .store import ChunkStore
from .tasks import failure

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Supplies:
    """Where tasks come from."""

    store: ChunkStore
    line: Line
    allowed: Callable[[str], bool]


class Holdings:
    def __init__(
        self,
        grant: m.Grant,
        supplies: Supplies,
        main_abilities: frozenset[str],
        report: Callable[[m.Ready | m.Failure], None],
    ) -> None:
        sizes = [row.shape for row in grant.coefficients]
        if not grant.tasks or sizes not in ([], [(k + 1,) for k in range(len(grant.tasks))]):
            raise ProtocolError("a Grant whose tasks and coefficients do not fit together")
        self._grant, self._supplies, self._main_abilities, self._report = (
            grant,
            supplies,
            main_abilities,
            report,
        )
        self.tasks: dict[int, queries.Task] = {}

    async def hold(self, wanted: m.Tasks) -> None:
        """Drop all other tasks, load these, and say so after each shard's worth."""
        grant, store = self._grant, self._supplies.store
        for number in self.tasks.keys() - wanted.keys():
            del self.tasks[number]
        store.keep({chunk.key for chunks in wanted.values() for chunk in chunks})
        held, missing = store.keys, [number for number in wanted if number not in self.tasks]
        fetched = sum(any(chunk.key not in held for chunk in wanted[number]) for number in missing)
        try:
            for count, number in enumerate(missing, 1):
                self.tasks[number] = await self._load(wanted[number])
                if count < len(missing) and count % (grant.groups_per_shard or 1) == 0:
                    if "partial" in self._main_abilities:
                        self._report(m.Ready(grant.grant_id, tuple(self.tasks)))
                    if fetched:
                        await asyncio.sleep(0)  # a source that never waits must not keep a round waiting
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                return  # that job ended without us, and the next one brings its own Grant
            raise
        except (InputError, RunError) as error:
            if "failures" not in self._main_abilities:
                raise
            log.error("cannot load slot %d: %s", grant.slot, error)
            cause: m.Cause = (
                "temporary" if may_pass(error) else "input" if isinstance(error, InputError) else "run"
            )
            self._report(failure(cause, error, grant.grant_id))
            return
        self._report(m.Ready(grant.grant_id, tuple(self.tasks) if grant.groups_per_shard else None))
        tasks = counted(len(wanted), "group" if grant.groups_per_shard else "shard")
        log.info("ready in slot %d: %s, %d downloaded", grant.slot, tasks, fetched)

    async def _load(self, chunks: Sequence[m.Chunk]) -> queries.Task:
        if not chunks:
            return _no_rows
        supplies, problem = self._supplies, self._grant.problem
        batches = await supplies.store.load_rows(chunks, problem, supplies.line)

        def make() -> queries.Task:
            return queries.task_for(problem, chunks, batches, supplies.allowed)

        try:
            return make()
        except QueryError:
            return lambda assign: make()(assign)  # so it fails each round, where the caller is listening


def _no_rows(assign: m.Assign) -> Iterator[Floats]:
    assert assign.theta is not None
    yield np.zeros(assign.query.answer_size(assign.theta))
