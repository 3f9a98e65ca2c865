"""Keeps the caller's BLAS at one thread during a fit, since idle BLAS threads spin on the workers' cores."""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_limiting = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Of overlapping fits, only the first sets the limit.

    A later one would take that limit for the caller's own and restore it. Nor can the last one lift it,
    because threadpoolctl may heed only the thread that set it.
    """
    with contextlib.ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(threadpool_limits(1, "blas"))
        yield
