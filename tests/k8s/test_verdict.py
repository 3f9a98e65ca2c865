"""How the supervisor reads the state of pods that a live test cannot cheaply bring about."""

import runpy
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest

from tests.support import ROOT

verdicts = runpy.run_path(str(ROOT / "docker/pod_verdict.py"))
CREATED = datetime(2026, 1, 1, tzinfo=UTC)
RUNNING, PAUSED = (
    {"running": {"startedAt": "2026-01-01T12:00:00Z"}},
    {"waiting": {"reason": "CrashLoopBackOff"}},
)


def ended(code, message="", reason="Error"):
    return {
        "terminated": {
            "exitCode": code,
            "message": message,
            "reason": reason,
            "finishedAt": CREATED.isoformat(),
        }
    }


def pod(state, last=None, restarts=0, phase="Running", **metadata):
    sidecar = {"name": "mesh-proxy", "state": ended(1), "restartCount": 0}
    own = {"name": "nestgrad", "state": state, "lastState": last or {}, "restartCount": restarts}
    metadata["creationTimestamp"] = CREATED.isoformat()
    status = {"phase": phase, "containerStatuses": [sidecar, own]}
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


def test_of_two_main_nodes_one_may_fail():
    judge, failed = partial(verdicts["judge_main_nodes"], most_restarts=3), pod(ended(2, "no such column"))
    assert not judge([failed, pod(RUNNING)])
    assert judge([failed, pod(ended(0))]).failure == ""
    assert judge([failed, failed]).exit_code == judge([failed, pod({}, phase="Pending")]).exit_code == 2


def test_the_advice_is_one_that_the_chart_accepts():
    refused = pod(ended(2, "cannot resume. Repeat its options, or use --overwrite or another --out"))
    assert verdicts["judge_main_node"](refused, 3).failure.endswith("or for a new run, set another out")


def test_workers_end_the_run_only_when_most_have_given_up():
    judge = partial(verdicts["judge_workers"], now=CREATED + timedelta(hours=1))
    refused, dismissed = (
        pod(PAUSED, ended(1, "wrong token")),
        pod(ended(1, "training failed on the main node: x")),
    )
    assert not judge([])
    assert not judge([refused, pod(RUNNING)])
    assert not judge([pod(RUNNING, ended(1)), pod(PAUSED, ended(75)), pod(ended(70)), pod(ended(0))])
    assert not judge([dismissed])
    assert (
        judge([refused, refused, pod(RUNNING)]).failure
        == "2 of 3 workers ended with exit code 1: wrong token"
    )


def test_a_restarted_worker_counts_as_having_given_up_for_a_minute():
    restarted = [pod(RUNNING, ended(1, "no main node"))]
    assert verdicts["judge_workers"](restarted, CREATED + timedelta(seconds=30))
    assert not verdicts["judge_workers"](restarted, CREATED + timedelta(seconds=90))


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
