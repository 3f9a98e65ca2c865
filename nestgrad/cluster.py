"""Workers that Python code can keep from one fit to the next."""

import contextlib
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.limits import MAX_WORKERS
from nestcore.schemes import SCHEMES
from nestcore.wire.access import Access, Address
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import FleetWatch, serving
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.serving.server import Server
from nestgrad.mainnode.settings import Settings, default_tolerance, default_workers

if TYPE_CHECKING:
    from nestgrad.job import Job


class Cluster:
    """A main node in this process, with local worker processes or with workers that connect to it.

    It starts when entered or first used, and runs one fit at a time until it is closed.

    Parameters
    ----------
    workers : int, optional
        Local processes to start, or remote workers to expect. By default one per core, from 2 to 8.
    faults : nestgrad.Faults, optional
        Delays and failures for local workers to inject.
    threads : int
        BLAS threads per local worker.
    listen : str, optional
        "HOST:PORT". Start no processes, and wait for `nestgrad worker --connect` instead.
    token : str, optional
        The join token for `listen`; by default NESTGRAD_TOKEN. Beyond loopback, this or `insecure` is needed.
    insecure, tls_cert, tls_key, tls_ca
        As the options of `nestgrad mainnode`.
    """

    def __init__(
        self,
        workers: int | None = None,
        *,
        faults: Faults | None = None,
        threads: int = 1,
        listen: str | None = None,
        token: str | None = None,
        insecure: bool = False,
        tls_cert: str | Path | None = None,
        tls_key: str | Path | None = None,
        tls_ca: str | Path | None = None,
    ) -> None:
        self.workers = default_workers() if workers is None else workers
        if not (isinstance(self.workers, int) and 1 <= self.workers <= MAX_WORKERS):
            raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
        if listen and (faults or threads != 1):
            raise InputError("faults and threads are for local workers; give remote ones their own options")
        if not listen and (token or insecure or tls_cert or tls_key or tls_ca):
            raise InputError("token, insecure and the TLS files are for remote workers, and need `listen`")
        self._faults, self._threads = faults or Faults(), threads
        self._listen = Address.parse(listen, "listen") if listen else None
        self._access = Access()
        if listen:
            cert, key, authority = (Path(file) if file else None for file in (tls_cert, tls_key, tls_ca))
            token = token or os.environ.get("NESTGRAD_TOKEN", "").strip() or None
            self._access = Access(token, insecure, cert, key, authority)
        self._lock = threading.RLock()
        self._running: tuple[Server, list[Observer]] | None = None
        self._resources = contextlib.ExitStack()
        self._fleet: Fleet | None = None
        self._closed = self._in_use = False
        weakref.finalize(self, _release, self._resources)

    @property
    def is_local(self) -> bool:
        return self._listen is None

    @property
    def address(self) -> str:
        """Where workers connect, with the port that was chosen if `listen` had 0."""
        return str((self._running or self._start())[0].address)

    def _start(self) -> tuple[Server, list[Observer]]:
        with self._lock:
            if self._closed:
                raise InputError(
                    "this Cluster is closed, or is a copy of one with remote workers: make a new one"
                )
            if self._running is None and self._listen:
                server = self._resources.enter_context(contextlib.closing(Server(self._listen, self._access)))
                self._resources.callback(server.dismiss)
                self._running = server, []
            elif self._running is None:
                self._fleet = fleet = self._resources.enter_context(
                    contextlib.closing(Fleet(self.workers, self._faults, self._threads))
                )
                self._running = self._resources.enter_context(serving(fleet)), [FleetWatch(fleet)]
            return self._running

    @contextlib.contextmanager
    def _reserved(self) -> Iterator[tuple[Server, list[Observer]]]:
        with self._lock:
            if self._in_use:
                raise InputError(
                    "this Cluster has a job open: leave its `with` block before starting another"
                )
            self._in_use = True
            try:
                yield self._start()
            finally:
                self._in_use = False

    @contextlib.contextmanager
    def job(
        self,
        function: str | Callable[..., Any],
        X: Any,
        y: Any = None,
        *,
        scheme: str = Settings.scheme,
        tolerance: int | None = None,
        wait_timeout: float = Settings.wait_timeout,
    ) -> Iterator["Job"]:
        """Load rows on the workers, to sum a function of your own over them with `Job.gradient`.

        Parameters
        ----------
        function : str or callable
            "module:function", or the function itself. Workers import it and call it on chunks of the rows
            as `function(theta, X, y, seed)`. It returns the sum of their losses, and that of their gradients.
        X : array or sparse matrix
        y : array, optional
            A value, or a row of values, for each row of X.
        scheme, tolerance, wait_timeout
            As for `CodedLogisticRegression`.
        """
        from nestgrad.job import name_of, open_job

        name = name_of(function)
        tolerance = default_tolerance(self.workers) if tolerance is None else tolerance
        tolerance = SCHEMES[scheme].tolerance_for(tolerance) if scheme in SCHEMES else tolerance
        settings = Settings(self.workers, tolerance, scheme, wait_timeout=wait_timeout)
        with self._reserved() as (server, observers):
            if self._fleet:
                self._fleet.allow(name, sys.path)
            with open_job(server, observers, name, X, y, settings) as job:
                yield job

    def close(self) -> None:
        """Stop the local workers, or tell the remote ones that training is over."""
        with self._lock:
            self._closed, self._running = True, None
            self._resources.close()

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        listen = f", listen={str(self._listen)!r}" if self._listen else ""
        return f"Cluster(workers={self.workers}{listen})"

    def __deepcopy__(self, memo: Any) -> Self:
        """scikit-learn clones an estimator for every candidate, and all are to share these workers."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """In another process, as with `n_jobs`, the copy starts workers of its own. No token is copied."""
        copy = partial(Cluster, self.workers, faults=self._faults, threads=self._threads)
        return copy, (), {"_closed": not self.is_local}


def _release(resources: contextlib.ExitStack) -> None:
    # The garbage collector may call this on the server's own thread, which cannot wait for itself.
    if threading.current_thread() is threading.main_thread():
        resources.close()
    else:
        threading.Thread(target=resources.close).start()
