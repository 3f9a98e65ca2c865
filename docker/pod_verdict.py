"""What the pods of a run say about it: whether it has ended, and how. Pods are as the API gives them."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, TypeAlias

from nestcore.wording import counted

Pod: TypeAlias = dict[str, Any]

_FINAL_EXIT_CODES = (1, 2)
_ON_ITS_WAY = ("ContainerCreating", "PodInitializing", "CrashLoopBackOff")
_USUAL_START = timedelta(minutes=1)


@dataclass(frozen=True)
class Verdict:
    failure: str = ""
    """Empty if the model is written."""


def container(pod: Pod) -> dict[str, Any]:
    """By name, since a service mesh adds containers of its own."""
    statuses = pod["status"].get("containerStatuses", [])
    return next((status for status in statuses if status["name"] == "nestgrad"), {})


def is_current(pod: Pod) -> bool:
    """A pod that is deleted or evicted has a replacement, and its exit says nothing about the run."""
    return "deletionTimestamp" not in pod["metadata"] and pod["status"]["phase"] in ("Pending", "Running")


def last_exit(pod: Pod) -> dict[str, Any]:
    exits = (container(pod).get(state, {}).get("terminated") for state in ("state", "lastState"))
    return next(filter(None, exits), {})


def _described(ending: dict[str, Any]) -> str:
    cause = ending.get("message") or ending.get("reason", "unknown")
    return f"exit code {ending['exitCode']}: {'out of memory' if cause == 'OOMKilled' else cause}"


def judge_main_node(pod: Pod, most_restarts: int) -> Verdict | None:
    if not (ending := last_exit(pod)):
        return None
    if ending["exitCode"] == 0:
        return Verdict()
    if ending["exitCode"] in _FINAL_EXIT_CODES:
        return Verdict(f"the main node ended with {_described(ending)}")
    if container(pod)["restartCount"] >= most_restarts and "running" not in container(pod)["state"]:
        restarts = counted(most_restarts, "restart")
        return Verdict(f"after {restarts}, the main node ended with {_described(ending)}")
    return None


def _has_joined_since_restart(pod: Pod) -> bool:
    """A worker is ready while it has a main node. Times of one format compare as text."""
    if not (running := container(pod).get("state", {}).get("running")):
        return False
    return any(
        condition["status"] == "True" or condition["lastTransitionTime"] > running["startedAt"]
        for condition in pod["status"].get("conditions", [])
        if condition["type"] == "Ready"
    )


def judge_workers(pods: list[Pod]) -> Verdict | None:
    """One worker that gives up may have a bad node. When most do, the settings are wrong."""
    endings = [last_exit(pod) for pod in pods if not _has_joined_since_restart(pod)]
    final = [ending for ending in endings if ending.get("exitCode") in _FINAL_EXIT_CODES]
    if 2 * len(final) > len(pods):
        return Verdict(f"{len(final)} of {len(pods)} workers ended with {_described(final[0])}")
    return None


def trouble(pod: Pod, now: datetime) -> str | None:
    """What a person should know about a pod that is not running, although the run goes on."""
    for condition in pod["status"].get("conditions", []):
        if condition.get("reason") == "Unschedulable":
            return f"has no node yet: {condition.get('message', '')}"
    state = container(pod).get("state", {})
    if (waiting := state.get("waiting")) and waiting.get("reason") not in _ON_ITS_WAY:
        return f"cannot start: {waiting.get('message') or waiting.get('reason')}"
    if "running" not in state and (ending := last_exit(pod)) and ending["exitCode"]:
        return f"ended with {_described(ending)}"
    age = now - datetime.fromisoformat(pod["metadata"]["creationTimestamp"])
    if pod["status"]["phase"] == "Pending" and age > _USUAL_START:
        return "is slow to start; `kubectl describe pod` shows whether it waits for a volume or its image"
    return None
