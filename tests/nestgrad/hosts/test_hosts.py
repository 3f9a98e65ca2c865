"""`--hosts` with a stand-in for ssh that runs the command here. tests/hosts has the real ones."""

import os
import signal
import sys

import numpy as np
import psutil
import pytest

import nestgrad as package
from nestcore.errors import InputError
from nestgrad.hosts.launching import cpus_per_node, ssh_hosts
from nestgrad.hosts.layout import surviving_tolerance, workers_per_host
from tests.support import NESTGRAD, ROOT, nestgrad, read_json, wait_until

SSH = """#!/bin/sh
echo "Welcome to $1"
case $1 in
    down) echo "ssh: connect to host down port 22: Connection refused" >&2; exit 255 ;;
    bare) exec sh -c "no-nestgrad agent" ;;
esac
exec sh -c "$2"
"""


@pytest.fixture
def ssh(tmp_path):
    (script := tmp_path / "ssh").write_text(SSH)
    script.chmod(0o755)
    return script


def test_hosts_that_cannot_work_are_named_and_the_others_train(services, ssh):
    hosts = "--hosts", "a,down,bare,b", "--ssh-command", ssh, "--remote-command", NESTGRAD
    log = nestgrad(
        "train", services.data, "--out", services.out, "--workers", 3, "--scheme", "nested", *hosts
    ).stderr
    assert "host down is away (ssh: connect to host down port 22: Connection refused)" in log
    assert "not found; install nestgrad there, or give its path as --remote-command" in log
    assert "nested scheme, 3 workers, tolerance 2" in log
    assert read_json(services.out / "summary.json")["converged"]


def test_without_any_host_the_command_ends_at_once(services, ssh):
    done = nestgrad(
        "train", services.data, "--out", services.out, "--hosts", "down", "--ssh-command", ssh, expect=1
    )
    assert "no host can run workers; down: ssh: connect" in done.stderr


def test_no_command_line_holds_the_token_and_no_process_outlives_a_kill(services, ssh):
    hosts = "--hosts", "a,b", "--ssh-command", ssh, "--remote-command", NESTGRAD, "--workers", 2
    slow = "--optimizer", "gd", "--tol", 0, "--max-iter", 10**6, "--delay-shift", 0.02
    run = services.start("train", services.data, "--out", services.out, *hosts, *slow)
    services.more_rounds(2)
    started = psutil.Process(run.pid).children(recursive=True)
    assert len(started) >= 6
    assert {process.cmdline()[-1] for process in started} <= {"agent", f"{NESTGRAD} agent", str(ROOT)}
    os.kill(run.pid, signal.SIGKILL)
    wait_until(lambda: not any(map(is_alive, started)), "every process to end")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_cluster_on_hosts_fits_estimators_and_a_loss_of_ones_own(services, ssh, monkeypatch):
    (ssh.parent / "squares.py").write_text(
        "def loss(theta, X, y, seed):\n    return (X @ theta).sum(), X.sum(0)\n"
    )
    monkeypatch.setattr(sys, "path", [str(ssh.parent), *sys.path])
    with package.Cluster(
        hosts=["a", "b"], ssh_command=str(ssh), remote_command=NESTGRAD, threads=999
    ) as cluster:
        assert cluster.workers == 2
        model = package.CodedLogisticRegression(cluster=cluster)
        assert (model._settings().scheme, model._settings().tolerance) == ("pool", 1)
        assert model.fit(services.X, services.y).converged_
        with cluster.job("squares:loss", services.X) as job:
            np.testing.assert_allclose(job.gradient(np.ones(4))[1], services.X.sum(axis=0))


@pytest.mark.parametrize(
    ("names", "message"),
    [(["-oProxyCommand=x"], "is no host"), (["a b"], "is no host"), (["a", "a"], "twice")],
)
def test_a_bad_list_of_hosts_is_refused(names, message):
    with pytest.raises(InputError, match=message):
        ssh_hosts(names, "sh", None)


def test_slurm_without_an_allocation_is_refused(services):
    done = nestgrad("train", services.data, "--out", services.out, "--slurm", expect=2, env={"PATH": ""})
    assert "under sbatch or salloc" in done.stderr


def test_slurms_list_of_cpus_is_expanded():
    assert cpus_per_node("72(x2),36,4(x3)") == [72, 72, 36, 4, 4, 4]


def test_workers_follow_the_cores():
    assert workers_per_host({"a": 16, "b": 4, "c": 4}, 24) == {"a": 16, "b": 4, "c": 4}
    assert workers_per_host({"a": 16, "b": 4, "c": 4}, 6) == {"a": 4, "b": 1, "c": 1}


@pytest.mark.parametrize(
    ("scheme", "tolerance"), [("pool", 1), ("cover", 2), ("nested", 6), ("fixed", 6), ("uncoded", 0)]
)
def test_the_tolerance_is_the_least_that_survives_the_largest_host(scheme, tolerance):
    assert surviving_tolerance(scheme, 10, [6, 2, 2]) == tolerance
