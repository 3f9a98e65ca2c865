"""The `nestgrad` program, in which a signal makes every task compute for ever and another lets it finish.

A third signal makes the tasks' sums wrong by one part in a million, until the process ends.

No fault from outside stops a worker's tasks alone while it goes on answering pings and sending heartbeats.
The worker's own code is unchanged, and knows nothing of this.
"""

import os
import runpy
import signal
import time
from collections.abc import Iterator
from typing import Any

from nestgrad.local.blas import blas_environment

HANGING_MODULE = "nestgrad.chaos.hanging"
# A process that is still starting ignores these two, where SIGUSR1 would end it.
HANG_SIGNAL, RELEASE_SIGNAL = signal.SIGURG, signal.SIGWINCH
CORRUPT_SIGNAL = signal.SIGUSR1
_STEP_S = 0.005


def _let_tasks_fail() -> None:
    from nestcore import queries

    task_for, is_hung, is_corrupt = queries.task_for, False, False

    def switch(number: int, frame: object) -> None:
        nonlocal is_hung
        is_hung = number == HANG_SIGNAL

    def corrupt(number: int, frame: object) -> None:
        nonlocal is_corrupt
        is_corrupt = True

    def hanging_task_for(*arguments: Any, **options: Any) -> Any:
        task = task_for(*arguments, **options)

        def steps(*order: Any) -> Iterator[Any]:
            for step in task(*order):
                while is_hung:
                    time.sleep(_STEP_S)
                    yield None
                yield step * (1 + 1e-6) if is_corrupt and step is not None else step

        return steps

    signal.signal(HANG_SIGNAL, switch)
    signal.signal(RELEASE_SIGNAL, switch)
    signal.signal(CORRUPT_SIGNAL, corrupt)
    queries.task_for = hanging_task_for


if __name__ == "__main__":
    os.environ.update(blas_environment(1))  # before NumPy is imported
    _let_tasks_fail()
    runpy.run_module("nestgrad", run_name="__main__")
