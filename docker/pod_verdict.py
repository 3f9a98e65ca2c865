"""What the pods of a run say about it: whether it has ended, and how. Pods are as the API gives them."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, TypeAlias

from nestcore.wording import counted

Pod: TypeAlias = dict[str, Any]

_FINAL_EXIT_CODES = (1, 2)
_ON_ITS_WAY = ("ContainerCreating", "PodInitializing", "CrashLoopBackOff")
_RECENTLY = timedelta(minutes=1)
_USUAL_START = timedelta(minutes=1)


@dataclass(frozen=True)
class Verdict:
    failure: str = ""
    """Empty if the model is written."""
    exit_code: int = 0


def farewell(pod_name: str) -> str:
    """The last line in the log of a service that has done its work."""
    return f"pod {pod_name} has finished"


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
    cause = re.sub(
        r"use --overwrite.*", "for a new run, set another out", cause
    )  # the chart has no such value
    return f"exit code {ending['exitCode']}: {'out of memory' if cause == 'OOMKilled' else cause}"


def judge_main_node(pod: Pod, most_restarts: int) -> Verdict | None:
    if not (ending := last_exit(pod)):
        return None
    if ending["exitCode"] == 0:
        return Verdict()
    if ending["exitCode"] in _FINAL_EXIT_CODES:
        return Verdict(f"the main node ended with {_described(ending)}", ending["exitCode"])
    if container(pod)["restartCount"] >= most_restarts and "running" not in container(pod)["state"]:
        restarts = counted(most_restarts, "restart")
        return Verdict(f"after {restarts}, the main node ended with {_described(ending)}", ending["exitCode"])
    return None


def judge_main_nodes(pods: list[Pod], most_restarts: int) -> Verdict | None:
    """The run goes on while one that has started may still finish it."""
    verdicts = [judge_main_node(pod, most_restarts) for pod in pods if pod["status"]["phase"] == "Running"]
    if Verdict() in verdicts:
        return Verdict()
    return verdicts[0] if verdicts and all(verdicts) else None


def _has_given_up(pod: Pod, now: datetime) -> bool:
    """The kubelet restarts it at once, so a recent exit counts too. A main node that failed speaks itself."""
    ending = last_exit(pod)
    if ending.get("exitCode") not in _FINAL_EXIT_CODES or "failed on the main node" in ending.get(
        "message", ""
    ):
        return False
    return (
        "running" not in container(pod)["state"]
        or now - datetime.fromisoformat(ending["finishedAt"]) < _RECENTLY
    )


def judge_workers(pods: list[Pod], now: datetime) -> Verdict | None:
    """One worker that gives up may have a bad node. When most do, the settings are wrong."""
    final = [last_exit(pod) for pod in pods if _has_given_up(pod, now)]
    if 2 * len(final) > len(pods):
        return Verdict(f"{len(final)} of {len(pods)} workers ended with {_described(final[0])}", 1)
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
