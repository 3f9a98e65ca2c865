"""How the supervisor reads the state of pods that a live test cannot cheaply bring about."""

import runpy
from datetime import UTC, datetime, timedelta

import pytest

from tests.support import ROOT

verdicts = runpy.run_path(str(ROOT / "docker/pod_verdict.py"))
CREATED = datetime(2026, 1, 1, tzinfo=UTC)
RUNNING, PAUSED = (
    {"running": {"startedAt": "2026-01-01T12:00:00Z"}},
    {"waiting": {"reason": "CrashLoopBackOff"}},
)


def ended(code, message="", reason="Error"):
    return {"terminated": {"exitCode": code, "message": message, "reason": reason}}


def pod(state, last=None, restarts=0, phase="Running", ready=("True", "12:00:05"), **metadata):
    sidecar = {"name": "mesh-proxy", "state": ended(1), "restartCount": 0}
    own = {"name": "nestgrad", "state": state, "lastState": last or {}, "restartCount": restarts}
    metadata["creationTimestamp"] = CREATED.isoformat()
    conditions = [{"type": "Ready", "status": ready[0], "lastTransitionTime": f"2026-01-01T{ready[1]}Z"}]
    status = {"phase": phase, "containerStatuses": [sidecar, own], "conditions": conditions}
    return {"metadata": metadata, "status": status}


@pytest.mark.parametrize(
    ("main_node", "failure"),
    [
        (pod(RUNNING), None),
        (pod(ended(0)), ""),
        (pod(RUNNING, ended(0), 1), ""),
        (
            pod(RUNNING, ended(1, "too few workers"), 1),
            "the main node ended with exit code 1: too few workers",
        ),
        (pod(PAUSED, ended(75, "the disk is full"), 2), None),
        (pod(RUNNING, ended(137, reason="OOMKilled"), 3), None),
        (
            pod(PAUSED, ended(137, reason="OOMKilled"), 3),
            "after 3 restarts, the main node ended with exit code 137: out of memory",
        ),
    ],
)
def test_the_main_node_ends_the_run_unless_a_restart_may_help(main_node, failure):
    verdict = verdicts["judge_main_node"](main_node, most_restarts=3)
    assert (verdict and verdict.failure) == failure


def test_workers_end_the_run_only_when_most_have_given_up():
    judge, refused = verdicts["judge_workers"], pod(PAUSED, ended(1, "wrong token"))
    assert not judge([])
    assert not judge([refused, pod(RUNNING)])
    assert not judge([pod(RUNNING, ended(1)), pod(PAUSED, ended(75)), pod(ended(70)), pod(ended(0))])
    assert (
        judge([refused, refused, pod(RUNNING)]).failure
        == "2 of 3 workers ended with exit code 1: wrong token"
    )


def test_a_restarted_worker_has_given_up_until_it_joins_again():
    never_joined = pod(RUNNING, ended(1, "no main node"), ready=("False", "11:45:00"))
    joined_and_lost = pod(RUNNING, ended(1, "no main node"), ready=("False", "12:30:00"))
    assert verdicts["judge_workers"]([never_joined])
    assert not verdicts["judge_workers"]([joined_and_lost])


def test_a_pod_that_was_evicted_has_no_say():
    assert verdicts["is_current"](pod(RUNNING))
    assert not verdicts["is_current"](pod(ended(1), phase="Failed"))
    assert not verdicts["is_current"](pod(RUNNING, deletionTimestamp="now"))


def test_a_pod_that_cannot_start_is_explained():
    unscheduled = {"status": {"conditions": [{"reason": "Unschedulable", "message": "unbound claims"}]}}
    no_secret = pod({"waiting": {"reason": "CreateContainerConfigError", "message": "no such secret"}})
    starting = pod({"waiting": {"reason": "ContainerCreating"}}, phase="Pending")
    trouble, later = verdicts["trouble"], CREATED + timedelta(minutes=2)
    assert trouble(unscheduled, CREATED) == "has no node yet: unbound claims"
    assert trouble(no_secret, CREATED) == "cannot start: no such secret"
    assert trouble(starting, CREATED) is trouble(pod(RUNNING, ended(75)), later) is None
    assert "is slow to start" in trouble(starting, later)
