"""`--slurm` and the example job script, on a real Slurm with three nodes."""

import os
import secrets
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.support import NESTGRAD, ROOT, program, read_json, read_rounds, wait_until

pytestmark = pytest.mark.deployment

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=main
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
MessageTimeout=3
ReturnToService=2
NodeName=a,b,c CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""


@pytest.fixture
def slurm(network):
    """Runs a command on the login node, in the folder `network.folder`."""
    folder = network.folder
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (folder / "munge.key").write_bytes(secrets.token_bytes(64))
    (folder / "munge.key").chmod(0o600)
    path = f"{Path(NESTGRAD).parent}:{os.environ['PATH']}"
    environment = {**os.environ, "SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    network.start("main", program("munged"), "-F", "-f", f"--socket={folder}/munge.socket", *files)
    wait_until((folder / "munge.socket").exists, "munge")
    network.start("main", program("slurmctld"), "-D", env=environment)
    for name in "abc":
        network.start(name, program("slurmd"), "-D", env=environment)

    def run(*command):
        options = {"env": environment, "cwd": folder, "capture_output": True, "text": True}
        return subprocess.run(network.on("main", *command), **options).stdout.strip()

    wait_until(lambda: run("sinfo", "-h", "-o", "%D %T") == "3 idle", "three idle nodes")
    return run


def test_a_job_survives_the_loss_of_a_node_and_resumes_after_a_requeue(network, services, slurm):
    descent = (
        "--optimizer",
        "gd",
        "--learning-rate",
        0.5,
        "--tol",
        0,
        "--max-iter",
        250,
        "--delay-shift",
        0.05,
    )
    job = slurm("sbatch", "--parsable", ROOT / "examples/train.sbatch", services.data, *descent)
    services.out, log = network.folder / "runs" / job, network.folder / f"slurm-{job}.out"
    services.more_rounds(5)
    assert "pool scheme, 6 workers, tolerance 1" in log.read_text()

    slurm("scontrol", "requeue", job)
    wait_until(lambda: slurm("squeue", "-h", "-o", "%T") == "PENDING", "the requeue")
    assert not [line for name in "abc" for line in network.command_lines(name, "python")]
    slurm("scontrol", "update", f"job={job}", "StartTime=now")
    wait_until(lambda: "resuming after round" in log.read_text(), "the second start")
    services.more_rounds(5)

    network.plug("c", False)
    slurm("scontrol", "update", "node=c", "state=down", "reason=test")
    assert len(read_rounds(services.out)) < 200
    wait_until(lambda: "JobState=COMPLET" in slurm("scontrol", "show", "job", job), "the job's end", 120)
    assert "ExitCode=0:0" in slurm("scontrol", "show", "job", job), log.read_text()
    model = read_json(services.out / "model.json")
    np.testing.assert_allclose(
        [*model["coef"][0], *model["intercept"]], services.descent(250, 0.5), atol=1e-9
    )
