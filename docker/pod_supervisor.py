"""The Job that stands for a run on Kubernetes. It starts the Deployments, and stops them at the end.

The services are Deployments because a Job waits twice as long before each replacement, even after an
eviction. But a Deployment never ends. So this process watches the pods, repeats the main node's log as its
own, and completes or fails as the run does. Training goes on while it is itself being replaced.
"""

import argparse
import base64
import contextlib
import itertools
import logging
import os
import secrets
import signal
import sys
import time
from datetime import UTC, datetime

from pod_api import Api, ApiError
from pod_log import LogRelay
from pod_verdict import Pod, Verdict, is_current, judge_main_nodes, judge_workers, trouble

from nestcore.limits import MAX_WORKERS
from nestgrad.cli.logs import configure_logs

log = logging.getLogger("nestgrad.kubernetes")

_INTERVAL_S = 1.0
_TURNS_PER_WORKER_CHECK = 3
"""There may be hundreds of workers, and listing them is work for the API server."""
_MOST_WAIT_FOR_LOG_S = 10.0


class Supervisor:
    def __init__(self, api: Api, name: str, job: str, main_nodes: list[str]) -> None:
        self._api, self._name, self._job = api, name, job
        self._relays = {component: LogRelay(api) for component in main_nodes}
        self._troubles: set[str] = set()
        self._announced = False

    def _scale_of(self, component: str) -> str:
        return f"deployments/{self._name}-{component}/scale"

    def _stop_services(self) -> None:
        for component in ("worker", *self._relays):
            self._api.patch("apps", self._scale_of(component), {"spec": {"replicas": 0}})

    def make_token(self) -> None:
        """Pods that have started without it are replaced, since the kubelet takes a minute to update them."""
        path = f"secrets/{self._name}-token"
        if "token" not in self._api.get("", path).get("data", {}):
            self._stop_services()
            time.sleep(2 * _INTERVAL_S)  # for the Deployments to see that
            token = base64.b64encode(secrets.token_urlsafe(32).encode()).decode()
            self._api.patch("", path, {"data": {"token": token}})

    def start(self, workers: int) -> None:
        """Only the Job's first pod scales down: since then, somebody may have added workers by hand."""
        annotations = self._api.get("batch", f"jobs/{self._job}")["metadata"].get("annotations", {})
        for component, wanted in (dict.fromkeys(self._relays, 1) | {"worker": workers}).items():
            replicas = self._api.get("apps", self._scale_of(component))["spec"].get("replicas", 0)
            if replicas < wanted or (replicas > wanted and "nestgrad/started" not in annotations):
                self._api.patch("apps", self._scale_of(component), {"spec": {"replicas": wanted}})

    def announce(self, at_once: bool = False) -> None:
        """`kubectl logs` fails on a pod that is starting. This gives `kubectl wait` something that lasts."""
        path = f"jobs/{self._job}"
        if not self._announced and (at_once or self._api.get("batch", path)["status"].get("ready")):
            self._api.patch("batch", path, {"metadata": {"annotations": {"nestgrad/started": "true"}}})
            self._announced = True

    def _pods(self, component: str) -> list[Pod]:
        labels = f"name=nestgrad instance={self._name} component={component}"
        selector = ",".join(f"app.kubernetes.io/{label}" for label in labels.split())
        return list(filter(is_current, self._api.get("", "pods", labelSelector=selector)["items"]))

    def look(self, at_workers: bool, most_restarts: int) -> Verdict | None:
        pods = {relay: pod for component, relay in self._relays.items() for pod in self._pods(component)[:1]}
        verdict = judge_main_nodes(main_nodes := list(pods.values()), most_restarts)
        for relay, pod in pods.items():
            deadline = time.monotonic() + _MOST_WAIT_FOR_LOG_S
            while not relay.catch_up(pod, bool(verdict)) and verdict and time.monotonic() < deadline:
                time.sleep(_INTERVAL_S)
            if relay.has_finished:
                return Verdict()
        if verdict:
            return verdict
        workers = self._pods("worker") if at_workers else []
        if verdict := judge_workers(workers, datetime.now(UTC)):
            return verdict
        for pod in main_nodes + workers:
            # Once for each cause, however many pods share it.
            if (text := trouble(pod, datetime.now(UTC))) and text not in self._troubles:
                self._troubles.add(text)
                log.warning("pod %s %s", pod["metadata"]["name"], text)
        return None

    def end(self, verdict: Verdict) -> None:
        self.announce(at_once=True)
        if verdict.failure:
            self._record_failure(verdict.failure)
        outcome = {"nestgrad/exit-code": str(verdict.exit_code)}
        self._api.patch("batch", f"jobs/{self._job}", {"metadata": {"annotations": outcome}})
        self._stop_services()

    def _record_failure(self, cause: str) -> None:
        """A pod failure policy could fail the Job too, but would keep this pod on a dead node."""
        job = self._api.get("batch", f"jobs/{self._job}")
        changes = {
            "metadata": {"annotations": {"nestgrad/failure": cause}},
            "spec": {"backoffLimit": job["status"].get("failed", 0)},
        }
        self._api.patch("batch", f"jobs/{self._job}", changes)
        now = datetime.now(UTC).isoformat(timespec="seconds")
        about = {name: job["metadata"][name] for name in ("name", "namespace", "uid")}
        event = {
            "metadata": {"generateName": f"{self._job}-"},
            "involvedObject": {"apiVersion": "batch/v1", "kind": "Job", **about},
            "type": "Warning",
            "reason": "RunFailed",
            "message": cause,
            "source": {"component": "nestgrad"},
            "firstTimestamp": now,
            "lastTimestamp": now,
        }
        with contextlib.suppress(ApiError):  # the annotation has the cause too
            self._api.create("", "events", event)


def wanted_workers() -> int:
    """A count that is no number, or too large, is for the main node to refuse."""
    counts = [os.environ.get(name, "").strip() for name in ("NESTGRAD_WORKERS", "NESTGRAD_SPARES")]
    workers, spares = (int(count) if count.isdecimal() else 0 for count in counts)
    return (workers or 8) + spares if workers <= MAX_WORKERS else 1


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("release")
    parser.add_argument("job")
    parser.add_argument("--restarts", type=int, required=True)
    parser.add_argument("--main-nodes", required=True)
    parser.add_argument("--make-token", action="store_true")
    given = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    configure_logs(os.environ.get("NESTGRAD_LOG_FORMAT", "text"))
    supervisor = Supervisor(Api(), given.release, given.job, given.main_nodes.split(","))
    started, verdict, complaint = False, None, ""
    for turn in itertools.count(1):
        try:
            if not started:
                if given.make_token:
                    supervisor.make_token()
                supervisor.start(wanted_workers())
                started = True
            supervisor.announce()
            if verdict := verdict or supervisor.look(turn % _TURNS_PER_WORKER_CHECK == 0, given.restarts):
                supervisor.end(verdict)
                break
        except ApiError as error:
            if complaint != (complaint := str(error)):
                log.warning("%s; trying again", complaint)
        time.sleep(_INTERVAL_S)
    if verdict and verdict.failure:
        log.error("the run has failed: %s", verdict.failure)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
