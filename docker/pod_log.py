"""Prints each line of the main node's log once, across its restarts and its pods."""

import contextlib
from datetime import datetime, timedelta

from pod_api import Api, ApiError
from pod_verdict import Pod, container, last_exit

_OVERLAP = timedelta(seconds=30)
"""A pod's status lags behind its log, so lines may turn up that are older than the last one printed."""


def _time_of(line: str) -> datetime:
    return datetime.fromisoformat(line.partition(" ")[0])


class LogRelay:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._pod, self._restarts, self._since = "", 0, ""
        self._printed: set[str] = set()

    def catch_up(self, pod: Pod, is_over: bool) -> bool:
        """Returns False if the kubelet cannot be asked now, or has no log yet."""
        name, restarts = pod["metadata"]["name"], container(pod).get("restartCount", 0)
        if name != self._pod:
            self._pod, self._restarts, self._since = name, 0, ""
        try:
            current, earlier = self._read(), []
        except ApiError:
            return False
        if is_over or restarts > self._restarts:
            self._restarts = restarts
            with contextlib.suppress(ApiError):  # there may be none
                earlier = self._read(previous="true")
        if is_over and earlier and current:
            started, finished = (_time_of(last_exit(pod)[key]) for key in ("startedAt", "finishedAt"))
            if _time_of(earlier[-1]) >= started and _time_of(current[0]) >= finished:
                current = []  # a restart after the end only repeats it
        self._print(earlier + current)
        return True

    def _read(self, **query: str) -> list[str]:
        query |= {"sinceTime": self._since} if self._since else {}
        text = self._api.log(self._pod, container="nestgrad", timestamps="true", **query)
        return [
            line for line in text.split("\n")[:-1] if line[:4].isdecimal()
        ]  # not the kubelet's own remarks

    def _print(self, lines: list[str]) -> None:
        for line in lines:
            if line not in self._printed:
                self._printed.add(line)
                print(line.partition(" ")[2], flush=True)
        if lines:
            since = (_time_of(lines[-1]) - _OVERLAP).replace(microsecond=0)
            self._since = since.isoformat()
            self._printed = {line for line in self._printed if _time_of(line) >= since}
