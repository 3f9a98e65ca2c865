"""Prints each line of a main node's log once, across its restarts and its pods."""

import contextlib
import logging
from datetime import datetime, timedelta
from typing import ClassVar

from pod_api import Api, ApiError
from pod_verdict import Pod, container, farewell, last_exit

log = logging.getLogger("nestgrad.kubernetes")

_OVERLAP = timedelta(seconds=30)
"""A pod's status lags behind its log, so lines may turn up that are older than the last one printed."""


def _time_of(line: str) -> datetime:
    return datetime.fromisoformat(line.partition(" ")[0])


class LogRelay:
    _speaker: ClassVar[str] = ""
    """The pod whose line came last, since two main nodes share the Job's log."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._pod, self._restarts, self._since = "", 0, ""
        self._printed: set[str] = set()
        self.has_finished = False

    def catch_up(self, pod: Pod, is_over: bool) -> bool:
        """Returns False if the kubelet cannot be asked now, or has no log yet."""
        name, restarts = pod["metadata"]["name"], container(pod).get("restartCount", 0)
        if name != self._pod:
            if self._pod:
                log.warning("the main node in pod %s was replaced by pod %s", self._pod, name)
                LogRelay._speaker = name
            self._pod, self._restarts, self._since = name, 0, ""
        try:
            current, earlier = self._read(), []
        except ApiError:
            return False
        is_restarted, self._restarts = restarts > self._restarts, restarts
        if is_over or is_restarted:
            with contextlib.suppress(ApiError):  # there may be none
                earlier = self._read(previous="true")
        if is_over and earlier and current:
            started, finished = (_time_of(last_exit(pod)[key]) for key in ("startedAt", "finishedAt"))
            if _time_of(earlier[-1]) >= started and _time_of(current[0]) >= finished:
                current = []  # a restart after the end only repeats it
        self._print(earlier)
        if is_restarted and not is_over:
            log.warning(
                "the main node in pod %s was restarted after exit code %s",
                name,
                last_exit(pod).get("exitCode"),
            )
        self._print(current)
        return True

    def _read(self, **query: str) -> list[str]:
        query |= {"sinceTime": self._since} if self._since else {}
        text = self._api.log(self._pod, container="nestgrad", timestamps="true", **query)
        return [
            line for line in text.split("\n")[:-1] if line[:4].isdecimal()
        ]  # not the kubelet's own remarks

    def _print(self, lines: list[str]) -> None:
        for line in lines:
            text = line.partition(" ")[2]
            if text == farewell(self._pod):
                self.has_finished = True
            elif line not in self._printed:
                if LogRelay._speaker not in ("", self._pod):
                    log.info("from pod %s:", self._pod)
                LogRelay._speaker = self._pod
                self._printed.add(line)
                print(text, flush=True)
        if lines:
            since = (_time_of(lines[-1]) - _OVERLAP).replace(microsecond=0)
            self._since = since.isoformat()
            self._printed = {line for line in self._printed if _time_of(line) >= since}
