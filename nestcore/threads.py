"""Work on every core."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from nestcore.machine import usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_THREADS = 16
"""Each holds a block and a reader's buffers, and beyond this they mostly wait for the interpreter."""


def usable_threads() -> int:
    return min(usable_cores(), _MOST_THREADS)


def in_threads(
    function: Callable[[Item], Value], items: Iterable[Item], stop: Callable[[], None] = lambda: None
) -> Generator[Value, None, None]:
    """Results, or the first failure, in the order of the items. Only a few are computed ahead.

    NumPy, pyarrow and file writes release the interpreter while they are busy. `stop` is called at the end,
    to cut short the calls that are still running.
    """
    threads = usable_threads()
    pending: deque[Future[Value]] = deque()
    pool = ThreadPoolExecutor(threads, "nestgrad-loading")
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop()
        pool.shutdown(cancel_futures=True)
