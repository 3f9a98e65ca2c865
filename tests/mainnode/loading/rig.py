"""A real server and the stores of its workers, all in this process."""

import asyncio
import contextlib
import tempfile
from pathlib import Path

import grpc
import numpy as np

from nestcore.messages import Problem
from nestcore.wire.access import Access, Address
from nestdata.options import DataOptions
from nestgrad.mainnode.loading.files import load_files
from nestgrad.mainnode.serving.server import Server
from nestgrad.worker.sources.base import Line
from nestgrad.worker.store import ChunkStore
from tests.support import wait_until


class Rig:
    def __init__(self, folder):
        self.folder, self.access = folder, Access("token")
        self.server = Server(Address("127.0.0.1", 0), self.access)
        self.line = self.call(self._dial())
        self._attending = []

    async def _dial(self):
        options = [("grpc.enable_http_proxy", 0)]
        return Line(grpc.aio.insecure_channel(str(self.server.address), options), self.access.metadata())

    def start(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.server._loop)

    def call(self, coroutine):
        return self.start(coroutine).result(60)

    def helper(self, *roots):
        """The store of a worker that helps to scan."""
        before = len(self.server.data.dispatcher.census())
        store = ChunkStore([str(root) for root in roots], f"helper {len(self._attending)}")
        self._attending.append(self.start(store.attend(self.line, frozenset({"errands"}))))
        wait_until(lambda: len(self.server.data.dispatcher.census()) > before)
        return store

    def dismiss_helpers(self):
        for attending in self._attending:
            attending.cancel()
        wait_until(lambda: not len(self.server.data.dispatcher.census()))

    @contextlib.contextmanager
    def loaded(self, source, read_by, workers=2, folds=0, observers=(), stored_scan=None, **options):
        scratch = Path(tempfile.mkdtemp(dir=self.folder))
        arguments = str(source), DataOptions(**options), self.server.data, scratch, read_by, workers
        with (
            load_files(*arguments, 30, folds, observers, stored_scan) as data,
            data.dataset.offered(self.server.data),
        ):
            yield data
        assert not list(scratch.iterdir())

    def rows(self, store, dataset, chunks=slice(None)):
        problem = Problem(dataset.features, dataset.classes)
        return table_of(self.call(store.load_rows(dataset.chunks[chunks], problem, self.line)))

    def close(self):
        self.dismiss_helpers()
        self.call(self.line.channel.close())
        self.server.close()


def table_of(batches):
    """The features, and then the labels and whichever of weights, offsets and folds there are."""

    def columns(batch):
        features = batch.matrix.toarray()
        extras = batch.labels, batch.weights, batch.offsets, batch.folds
        return np.column_stack([features, *(values for values in extras if values is not None)])

    return np.vstack([columns(batch) for batch in batches])


def numbers_csv(rows, first=0):
    """Its first column counts the rows."""
    return "n,x,label\n" + "".join(
        f"{n},{n * 37 % 101 / 8},{n * n % 7 % 2}\n" for n in range(first, first + rows)
    )
