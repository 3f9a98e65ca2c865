"""A user's own function as the loss: `function(theta, X, y, seed) -> (sum of losses, sum of gradients)`.

Only its name travels. Decoding is right only if all holders of a chunk get the same answer, which is
checked in two ways: a task's first answer is computed twice, and before that each worker must reproduce
what the others answered for a few rows, the probe.
"""

import base64
import functools
import importlib
import os
import sys
import threading
import traceback
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from nestcore.batch import Batch, Floats, sparse_view
from nestcore.chunks import by_chunk, decode_chunk
from nestcore.errors import QueryError
from nestcore.messages import Assign, Chunk, Problem

NAME = "custom"
SKETCH_SIZE = 5
_POLL_S = 0.002
_loaded_at: dict[str, int] = {}


def to_text(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _from_text(text: str, dtype: str) -> Any:
    return np.frombuffer(base64.b64decode(text), dtype)


@functools.cache
def _thread() -> ThreadPoolExecutor:
    """The function may take minutes, in which the worker must still answer the main node."""
    return ThreadPoolExecutor(1, "nestgrad-function")


def _import(name: str) -> Any:
    module_name, _, function_name = name.partition(":")
    importlib.invalidate_caches()
    module = importlib.import_module(module_name)
    if path := getattr(module, "__file__", None):
        # Workers outlive a job, and must not go on with a function that has been edited since.
        changed_at = os.stat(path).st_mtime_ns if os.path.exists(path) else 0
        if _loaded_at.setdefault(module_name, changed_at) != changed_at:
            del sys.modules[module_name]
            module = importlib.import_module(module_name)
            _loaded_at[module_name] = changed_at
    return functools.reduce(getattr, function_name.split("."), module)


def _sketch(answer: Floats) -> Floats:
    """The answer's length and a few random projections, which differ if any entry does."""
    rng = np.random.default_rng(0)
    projections = [answer @ rng.uniform(-1, 1, len(answer)) for _ in range(SKETCH_SIZE - 1)]
    return np.array([np.linalg.norm(answer), *projections])


def _joined(parts: Sequence[Batch]) -> Batch:
    """Joined anew for each call, since keeping the copy would double a worker's memory."""
    if len(parts) == 1:
        return parts[0]
    stack = importlib.import_module("scipy.sparse").vstack if parts[0].is_sparse else np.vstack
    return Batch(stack([part.features for part in parts]), np.concatenate([part.labels for part in parts]))


def _read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


class CustomTask:
    """The query's `step` is "import", "probe" or "sum". `nestgrad.job` asks for them in that order."""

    def __init__(
        self,
        problem: Problem,
        chunks: Sequence[Chunk],
        batches: Sequence[Batch],
        allowed: Callable[[str], bool],
    ) -> None:
        self._problem, self._options, self._allowed = problem, problem.options, allowed
        self._name: str = problem.options["function"]
        self._chunks = by_chunk(chunks, batches)
        self._function: Any = None
        self._is_checked = False

    def __call__(self, assign: Assign) -> Iterator[Floats | None]:
        abandoned = threading.Event()
        answer = _thread().submit(self._answer, assign, abandoned)
        try:
            while not wait([answer], _POLL_S).done:
                yield None
            yield answer.result()
        finally:
            abandoned.set()

    def _answer(self, assign: Assign, abandoned: threading.Event) -> Floats:
        assert assign.theta is not None
        if self._function is None:
            if not self._allowed(self._name):
                raise QueryError(
                    f"a worker may not import {self._name}: start each with --allow {self._name}"
                )
            self._function = self._guarded(_import, self._name)
        options = assign.query.options
        if options["step"] == "import":
            return np.ones(1)
        theta = assign.theta.reshape(options["shape"])
        if options["step"] == "probe":
            return np.append(self._probe(theta), 1.0)
        if not self._is_checked and (agreed := self._options.get("agreed")):
            own = self._probe(_from_text(agreed["theta"], "<f8").reshape(agreed["shape"]))
            self._compare(own, np.array(agreed["sketch"]), "different workers")
        total = np.zeros(theta.size + 1)
        for chunk, parts in self._chunks:
            if abandoned.is_set():
                return total
            seed = zlib.crc32(f"{options['round']}/{chunk.first_row}".encode()) >> 1
            batch = _joined(parts)
            answer = self._call(theta, batch, seed)
            if not self._is_checked and np.isfinite(answer).all():
                self._compare(self._call(theta, batch, seed), answer, "two calls")
            total += answer
        self._is_checked = True
        return total

    def _probe(self, theta: Floats) -> Floats:
        batches = decode_chunk(_from_text(self._options["probe"], "u1"), self._problem.features, 0)
        return _sketch(self._call(theta, _joined(batches), 0))

    def _compare(self, answer: Floats, other: Floats, who: str) -> None:
        if not np.linalg.norm(answer - other) <= self._options["agreement"] * np.linalg.norm(other):
            raise QueryError(
                f"{self._name} gave different answers for the same theta, rows and seed in {who}, so the "
                "decoded sum would be wrong. Draw all random numbers from `seed`, keep no state between "
                "calls, and give every worker the same code"
            )

    def _call(self, theta: Floats, batch: Batch, seed: int) -> Floats:
        returned = self._guarded(self._function, theta.copy(), *self._rows(batch), seed)
        try:
            loss, gradient = (np.asarray(part) for part in returned)
            if loss.size == 1 and gradient.shape == theta.shape:
                return np.concatenate([gradient.ravel(), loss.ravel()], dtype=np.float64)
            found = f"a loss of shape {loss.shape} and a gradient of shape {gradient.shape}"
        except Exception:  # a tensor library has its own ways to refuse
            found = repr(returned)[:80]
        raise QueryError(
            f"{self._name} must return (loss, gradient): one real number, summed over the rows, and an "
            f"array of theta's shape, {theta.shape}. It returned {found}"
        )

    def _rows(self, batch: Batch) -> tuple[Any, Any]:
        """Read-only, since other rounds and other workers use this very memory."""
        X, y = batch.features, batch.labels
        if batch.is_sparse:
            X = sparse_view(_read_only(X.data), _read_only(X.indices), _read_only(X.indptr), X.shape[1])
        else:
            X = _read_only(X)
        if columns := self._options["y_columns"]:
            X, y = X[:, :-columns], X[:, -columns:]
        return X, y.astype(dtype) if (dtype := self._options["y_dtype"]) else None

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except BaseException as error:  # sys.exit() in the function must not end the worker either
            own_frames = error.__traceback__ and error.__traceback__.tb_next
            trace = "".join(traceback.format_exception(type(error), error, own_frames)).rstrip()
            raise QueryError(f"{self._name} failed on a worker:\n{trace}") from None
