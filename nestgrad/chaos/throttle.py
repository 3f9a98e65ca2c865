"""Slows a node down from outside, by freezing it for most of the time."""

import threading
import time
from collections.abc import Callable

from nestcore.errors import RunError

_SLICE_S = 0.005
_LONGEST_FREEZE_S = 1.0
"""Any longer, and the node might be taken for dead rather than slow."""


class Throttle:
    """Lets the node run for one part in `factor`, until it is released."""

    def __init__(self, pause: Callable[[], None], resume: Callable[[], None], factor: float) -> None:
        self._pause, self._resume, self._factor = pause, resume, factor
        self._released = threading.Event()
        self._failure: RunError | None = None
        self._thread = threading.Thread(target=self._alternate, name="nestgrad-throttle", daemon=True)
        self._thread.start()

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        if self._failure:
            raise self._failure

    def _alternate(self) -> None:
        ran_s = _SLICE_S
        try:
            while not self._released.is_set():
                self._pause()
                self._released.wait(min(_LONGEST_FREEZE_S, (self._factor - 1) * ran_s))
                resumed_at = time.monotonic()
                self._resume()
                self._released.wait(_SLICE_S)
                ran_s = time.monotonic() - resumed_at  # Docker takes far longer to obey than a slice lasts
        except RunError as error:
            self._failure = error
