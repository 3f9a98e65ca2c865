"""Workers that Python code can keep from one fit to the next."""

import contextlib
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.limits import MAX_WORKERS
from nestcore.schemes import DEFAULT_SCHEME, SCHEMES
from nestcore.wire.access import Access, Address
from nestgrad.hosts.fleet import HostFleet
from nestgrad.hosts.launching import ssh_hosts
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import FleetWatch, serving
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.serving.server import Server
from nestgrad.mainnode.settings import VERIFY, Settings, default_tolerance, default_workers

if TYPE_CHECKING:
    from nestgrad.job import Job


class Cluster:
    """A main node in this process, with workers that it starts here or on hosts, or that connect to it.

    It starts when entered or first used, and runs one fit at a time until it is closed.

    Parameters
    ----------
    workers : int, optional
        Processes to start, or remote workers to expect. By default one per core: here from 2 to 8, and on
        `hosts` as many as they have.
    faults : nestgrad.Faults, optional
        Delays and failures for its own workers to inject.
    threads : int
        BLAS threads per worker that it starts.
    hosts : sequence of str, optional
        Start the workers on these machines, through ssh. A fit with the default `scheme` and `tolerance` then
        uses "pool", and survives the loss of any one host.
    ssh_command, remote_command
        As the options of `nestgrad train`.
    listen : str, optional
        "HOST:PORT". Start no processes, and wait for `nestgrad worker --connect` instead.
    token : str, optional
        The join token for `listen`; by default NESTGRAD_TOKEN. Beyond loopback, this or `insecure` is needed.
    verify : {"off", "final", "every"}, optional
        For fits and jobs that do not say. By default "final", and "off" for workers on this machine.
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
        hosts: str | Sequence[str] | None = None,
        ssh_command: str | None = None,
        remote_command: str | None = None,
        verify: str | None = None,
    ) -> None:
        self._workers = default_workers() if workers is None and hosts is None else workers
        if not (workers is None or (isinstance(workers, int) and 1 <= workers <= MAX_WORKERS)):
            raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}")
        if hosts is not None and listen:
            raise InputError("give hosts or listen, not both")
        if hosts is None and (ssh_command or remote_command):
            raise InputError("ssh_command and remote_command need `hosts`")
        names = [name.strip() for name in hosts.split(",")] if isinstance(hosts, str) else hosts
        self._hosts = [] if names is None else ssh_hosts(list(names), ssh_command, remote_command)
        if listen and (faults or threads != 1):
            raise InputError("faults and threads are for local workers; give remote ones their own options")
        if not listen and (token or insecure or tls_cert or tls_key or tls_ca):
            raise InputError("token, insecure and the TLS files are for remote workers, and need `listen`")
        self.verify = verify or ("final" if listen or hosts else "off")
        if self.verify not in VERIFY:
            raise InputError(f"verify must be one of {', '.join(VERIFY)}, not {verify!r}")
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
        self._fleet: Fleet | HostFleet | None = None
        self._closed = self._in_use = False
        weakref.finalize(self, _release, self._resources)

    @property
    def workers(self) -> int:
        """Asking starts a cluster on `hosts`, whose cores decide it."""
        if self._workers is None:
            self._start()
        assert self._workers
        return self._workers

    @workers.setter
    def workers(self, workers: int) -> None:
        self._workers = workers

    @property
    def is_local(self) -> bool:
        return not (self._listen or self._hosts)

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
            elif self._running is None and self._hosts:
                self._fleet = hosts = HostFleet(self._hosts, self._workers, self._faults, self._threads)
                self._resources.callback(hosts.close)
                self._workers, self._running = (
                    hosts.workers,
                    (self._resources.enter_context(hosts.serving()), []),
                )
            elif self._running is None:
                self._fleet = fleet = self._resources.enter_context(
                    contextlib.closing(Fleet(self.workers, self._faults, self._threads))
                )
                self._running = self._resources.enter_context(serving(fleet)), [FleetWatch(fleet)]
            return self._running

    def _layout(self, scheme: str, tolerance: int | None, workers: int) -> tuple[str, int]:
        """The scheme and tolerance of a fit that asks for these."""
        if self._hosts and tolerance is None and scheme in SCHEMES:
            self._start()
            assert isinstance(self._fleet, HostFleet)
            return self._fleet.layout(None if scheme == DEFAULT_SCHEME else scheme, None, workers)
        return layout_here(scheme, tolerance, workers)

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
        verify: str | None = None,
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
        verify : {"off", "final", "every"}, optional
            By default the cluster's. "every" has two workers confirm each call of `Job.gradient`, and "final"
            only the calls that you mark with `final=True`.
        """
        from nestgrad.job import name_of, open_job

        name = name_of(function)
        scheme, tolerance = self._layout(scheme, tolerance, self.workers)
        settings = Settings(
            self.workers, tolerance, scheme, wait_timeout=wait_timeout, verify=verify or self.verify
        )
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
        hosts = f", hosts={[host.name for host in self._hosts]}" if self._hosts else ""
        return f"Cluster(workers={self._workers}{listen}{hosts})"

    def __deepcopy__(self, memo: Any) -> Self:
        """scikit-learn clones an estimator for every candidate, and all are to share these workers."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """In another process, as with `n_jobs`, the copy starts workers of its own. No token is copied."""
        copy = partial(Cluster, self._workers, faults=self._faults, threads=self._threads, verify=self.verify)
        return copy, (), {"_closed": not self.is_local}


def layout_here(scheme: str, tolerance: int | None, workers: int) -> tuple[str, int]:
    tolerance = default_tolerance(workers) if tolerance is None else int(tolerance)
    return scheme, SCHEMES[scheme].tolerance_for(tolerance) if scheme in SCHEMES else tolerance


def _release(resources: contextlib.ExitStack) -> None:
    # The garbage collector may call this on the server's own thread, which cannot wait for itself.
    if threading.current_thread() is threading.main_thread():
        resources.close()
    else:
        threading.Thread(target=resources.close).start()
