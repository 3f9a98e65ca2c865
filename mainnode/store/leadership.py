"""Getting a run's lease, and keeping it."""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from nestcore.errors import FolderBusyError, NestgradError, may_pass
from nestdata.formats.storage import AccessError

from .base import Store
from .lease import (
    LEASE_TIMEOUT_S,
    LOOKS_PER_TIMEOUT,
    RENEWALS_PER_TIMEOUT,
    Contender,
    DeposedError,
    FinalStatus,
    Lease,
    Sighting,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ended:
    """The run that a standby waited for is over."""

    lease: Lease
    ending: FinalStatus


class Leadership:
    """Renews a lease from a thread, until `release`."""

    def __init__(self, store: Store, lease: Lease) -> None:
        self.store, self.lease = store, lease
        self.count_workers: Callable[[], int] = lambda: 0
        self.on_deposed: Callable[[DeposedError], None] = lambda error: None
        self._deposed: DeposedError | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._renew, name="nestgrad-lease", daemon=True)
        self._thread.start()

    def _renew(self) -> None:
        while not self._stopping.wait(self.lease.timeout_s / RENEWALS_PER_TIMEOUT):
            try:
                self.store.renew(self.count_workers())
            except DeposedError as error:
                self._deposed = error
                self.on_deposed(error)
                return
            except NestgradError as error:  # training needs no store, and the fence needs no timely renewal
                log.debug("cannot renew the lease: %s", error)

    def check(self) -> None:
        if self._deposed:
            raise self._deposed

    def release(self, ending: FinalStatus | None) -> None:
        """Raises `DeposedError` if the ending was no longer this main node's to tell."""
        self._stopping.set()
        self._thread.join()
        self.store.release(ending)


def lead(store: Store, patience_s: float = 0.0, timeout_s: float = LEASE_TIMEOUT_S) -> Leadership:
    """Waits `patience_s` for a live main node to leave, and as long as it takes to tell that one is dead."""
    store.check(for_standby=False)
    contender, deadline, has_said = Contender(), time.monotonic() + patience_s, False
    while True:
        seen = store.look()
        reason = contender.reason_to_lead(seen, time.monotonic())
        if reason is not None and not seen.is_locked and (won := _claim(store, seen, timeout_s, reason)):
            return won
        if (seen.is_locked or contender.has_seen_a_renewal) and time.monotonic() >= deadline:
            raise FolderBusyError(
                f"another main node is using {store.name}: stop it, or choose another --out"
            )
        if not has_said:
            wait_s = patience_s if seen.is_locked else max(patience_s, _timeout_of(seen))
            log.info("waiting up to %g s for another main node to leave %s", wait_s, store.name)
            has_said = True
        time.sleep(_timeout_of(seen) / LOOKS_PER_TIMEOUT)


def stand_by(
    store: Store,
    timeout_s: float,
    count_stranded: Callable[[], int],
    prepare: Callable[[], None],
    deposed: Lease | None = None,
) -> Leadership | Ended:
    """Waits until this main node leads, or until the run ends. `prepare` is called if there is time.

    Only the ending of a leader that it has waited for counts. Any other belongs to an earlier command.
    """
    contender, named, is_failing, pause_s = Contender(), None, False, timeout_s / LOOKS_PER_TIMEOUT
    awaited = deposed.epoch + 1 if deposed else None
    while True:
        try:
            seen, is_failing = store.look(), False
            lease, pause_s = seen.lease, _timeout_of(seen) / LOOKS_PER_TIMEOUT
            if seen.is_held:
                awaited = seen.epoch
            elif lease and lease.ending and awaited and lease.epoch >= awaited:
                return Ended(lease, lease.ending)
            reason = contender.reason_to_lead(seen, time.monotonic(), count_stranded())
            if reason is not None and (won := _claim(store, seen, timeout_s, reason)):
                return won
            if lease and not lease.is_released and reason is None and named != lease.token:
                prepare()
                named, fields = lease.token, {"event": "standby", "epoch": lease.epoch}
                log.info(
                    "standing by: %s leads in epoch %d", lease.holder, lease.epoch, extra={"fields": fields}
                )
            elif reason is None and not seen.is_held and not named:
                named = "an earlier release"
                log.info("standing by: another main node holds the lock of %s", store.name)
        except (NestgradError, OSError) as error:
            if not (may_pass(error) or isinstance(error, AccessError)):
                raise
            if not is_failing:
                log.warning("cannot see who leads: %s", error)
            is_failing = True
            contender.store_failed()
        time.sleep(pause_s)


def _timeout_of(seen: Sighting) -> float:
    return seen.lease.timeout_s if seen.lease else LEASE_TIMEOUT_S


def _claim(store: Store, seen: Sighting, timeout_s: float, reason: str) -> Leadership | None:
    lease = seen.next_lease(f"{socket.gethostname()}/{os.getpid()}", timeout_s, reason)
    if not store.claim(seen, lease):
        return None
    if reason and seen.lease:
        log.info("taking over from %s, because %s", seen.lease.holder, reason)
    return Leadership(store, lease)
