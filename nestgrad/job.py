"""Exact sums of a user's own function, round after round, for the user's own optimiser."""

import contextlib
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nestcore.batch import Batch, Floats
from nestcore.chunks import encode_segments
from nestcore.errors import InputError
from nestcore.limits import MAX_PARAMETERS
from nestcore.messages import Problem, Query
from nestcore.queries import custom
from nestcore.schemes import make_scheme
from nestcore.schemes.nested import Nested
from nestgrad.mainnode.cluster import instructions
from nestgrad.mainnode.cluster.job_spec import JobSpec
from nestgrad.mainnode.cluster.round import DecodedRound
from nestgrad.mainnode.fit.referee import LocalSums, Read, Referee
from nestgrad.mainnode.loading.arrays import load_arrays
from nestgrad.mainnode.observer import Observer
from nestgrad.mainnode.serving.server import Server
from nestgrad.mainnode.settings import Settings

log = logging.getLogger(__name__)

_CHUNKS_PER_WORKER, _FEWEST_CHUNKS = 4, 64
"""The function is called once for each chunk, so they are far fewer than in training."""
_PROBE_ROWS = 32
_NAME = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


def name_of(function: str | Callable[..., Any]) -> str:
    if callable(function):
        function = f"{function.__module__}:{getattr(function, '__qualname__', function)}"
    if not (isinstance(function, str) and _NAME.fullmatch(function)) or function.startswith("__main__:"):
        raise InputError(
            f"workers cannot import {function!r}: define the function at the top level of a module, "
            'and name it as "module:function"'
        )
    return function


class Job:
    """A function and its rows, loaded on a cluster. `Cluster.job` makes one.

    Attributes
    ----------
    rounds : int
        How many times `gradient` has answered.
    workers_lost : int
        How many times a slot has lost its worker.
    verified : float
        The share of rows that two workers confirmed in the latest answer.
    wrong_workers : list of str
        The names of the workers that were expelled for wrong sums.
    """

    def __init__(
        self,
        server: Server,
        observers: list[Observer],
        job: JobSpec,
        settings: Settings,
        read: Read,
    ) -> None:
        self.rounds = self.workers_lost = 0
        self.verified = 0.0
        self.wrong_workers: list[str] = []
        self._settings = settings
        rows = sum(chunk.rows for chunk in job.chunks)
        self._referee = Referee(LocalSums(job.problem, read), rows, server.expel, job.agreement)
        self._server, self._observers, self._job = server, observers, job
        self._running = contextlib.ExitStack()
        self._number = 0
        self._is_open = True

    def gradient(self, theta: Any, *, final: bool = False) -> tuple[float, Floats]:
        """The function's losses and gradients at `theta`, each summed over all rows.

        If either is not finite, the loss is infinite and the gradient is NaN. An exception in the function
        is raised here as `nestgrad.RunError`, with its traceback, and the job can go on. `final` marks a call
        that your result rests on, which two workers confirm unless `verify` is "off".
        """
        if not self._is_open:
            raise InputError("this job is over: call gradient inside its `with` block")
        theta = np.array(_numbers(theta, "theta"), np.float64)
        if not 0 < theta.size <= MAX_PARAMETERS:
            raise InputError(f"theta has {theta.size:,} entries, and must have from 1 to {MAX_PARAMETERS:,}")
        if "agreed" not in self._job.problem.options:
            self._agree_on_probe(theta)
        total = self._ask("sum", theta, theta.size + 1, final).vector
        self.rounds += 1
        if (
            (final or self._settings.verify == "every")
            and self._settings.verify != "off"
            and self.verified < 1
        ):
            cause = self._referee.causes or "at tolerance 0 no row has a second holder"
            warnings.warn(f"not all rows of this sum are verified: {cause}", RuntimeWarning, stacklevel=2)
        if not np.isfinite(total).all():
            return math.inf, np.full(theta.shape, np.nan)
        return float(total[-1]), total[:-1].reshape(theta.shape).copy()

    def _agree_on_probe(self, theta: Floats) -> None:
        """Each worker, also one that joins later, must reproduce the mean of the workers' answers."""
        answer = self._ask("probe", theta, custom.SKETCH_SIZE + 1, final=True).vector
        if np.isfinite(answer).all():
            sketch = (answer[:-1] / answer[-1]).tolist()
            agreed = {"theta": custom.to_text(theta.tobytes()), "shape": theta.shape, "sketch": sketch}
            problem = replace(self._job.problem, options={**self._job.problem.options, "agreed": agreed})
            self._job = replace(self._job, problem=problem, largest_answer=theta.size + 1)
            self._start()

    def _start(self) -> None:
        self._running.close()
        self._running.enter_context(self._server.running(self._job, self._announced))

    def _announced(self, announcement: instructions.Announce) -> None:
        self.workers_lost += announcement.kind == "lost"
        if announcement.kind == "wrong" and announcement.worker:
            self.wrong_workers.append(announcement.worker)
            log.warning("%s", announcement.text)

    def _ask(self, step: str, theta: Floats, size: int, final: bool = False) -> DecodedRound:
        def waiting() -> None:
            for observer in self._observers:
                observer.waiting()

        self._number += 1
        verified = (
            self._settings.verifies and step != "import" and (final or self._settings.verify == "every")
        )
        query = Query(
            "gradient", size, {"step": step, "shape": theta.shape, "round": self.rounds}, verified=verified
        )
        outcome = self._server.run_round(self._number, theta.ravel(), waiting, query)
        self._referee.forget()
        outcome = self._referee.settle(outcome)
        self.verified = self._referee.confirmed if verified else 0.0
        return outcome

    @contextlib.contextmanager
    def _opened(self) -> Iterator["Job"]:
        with self._running:
            try:
                self._start()
                self._ask("import", np.zeros(1), 1)
                yield self
            finally:
                self._is_open = False


@contextlib.contextmanager
def open_job(
    server: Server, observers: list[Observer], function: str, X: Any, y: Any, settings: Settings
) -> Iterator[Job]:
    rows, options = _rows(X, y)
    scheme = make_scheme(settings.scheme, settings.workers, settings.tolerance, settings.seed)
    most_chunks = max(_FEWEST_CHUNKS, _CHUNKS_PER_WORKER * settings.workers)
    with (
        load_arrays(rows.features, rows.labels, 0, server.data, most_chunks=most_chunks) as dataset,
        dataset.offered(server.data),
    ):
        probe = next(dataset.batches()).between(0, _PROBE_ROWS)
        options |= {
            "function": function,
            "probe": custom.to_text(b"".join(encode_segments(probe, 0))),
            # Plain sums do not magnify a difference, so they allow single precision on unlike processors.
            "agreement": 1e-8 if isinstance(scheme, Nested) else 1e-5,
        }
        problem = Problem(dataset.features, 0, custom.NAME, options)
        requires = dataset.requires | {f"loss:{custom.NAME}"}
        job = JobSpec(
            scheme, dataset.chunks, problem, settings.wait_timeout, requires, agreement=options["agreement"]
        )
        with Job(server, observers, job, settings, dataset.read)._opened() as opened:
            yield opened


def _numbers(values: Any, name: str) -> Any:
    try:
        array = np.asarray(values)
        array = array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error})") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array


def _rows(X: Any, y: Any) -> tuple[Batch, dict[str, Any]]:
    """A y of several columns travels as the last columns of X."""
    is_sparse = hasattr(X, "tocsr")
    X = X if is_sparse else _numbers(X, "X")
    if X.ndim != 2 or not all(X.shape):
        raise InputError(f"X must have rows and columns, and its shape is {X.shape}")
    labels, columns, dtype = np.zeros(X.shape[0]), 0, None
    if y is not None:
        y = _numbers(y, "y")
        if y.ndim not in ((1,) if is_sparse else (1, 2)) or len(y) != X.shape[0] or not y.size:
            raise InputError(
                f"y has shape {y.shape}, and must have a value for each of the {X.shape[0]:,} rows of X, "
                "or with a dense X a row of values"
            )
        if not np.isfinite(y).all() or (y.dtype.kind in "iu" and max(int(y.max()), -int(y.min())) > 2**53):
            raise InputError("y must hold finite numbers, and no whole number beyond 2**53")
        if y.ndim == 1:
            labels = y.astype(np.float64)
        else:
            X, columns = np.hstack([X, y], dtype=np.float64), y.shape[1]
        dtype = y.dtype.str
    return Batch(X, labels), {"y_columns": columns, "y_dtype": dtype}
