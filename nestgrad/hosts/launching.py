"""The commands that start an agent on each host: ssh, or srun inside a Slurm allocation."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from nestcore.errors import InputError
from nestcore.wording import quoted

SSH_COMMAND = "ssh -T -o BatchMode=yes -o ConnectTimeout=10 -o ServerAliveInterval=10"
"""Without a terminal or prompts. The last option ends an ssh that is cut off after its owner was killed."""


@dataclass(frozen=True)
class Host:
    name: str
    command: tuple[str, ...]
    """Runs the agent there, on this command's standard input and output."""


def ssh_hosts(names: Sequence[str], ssh_command: str | None, remote_command: str | None) -> list[Host]:
    if not names:
        raise InputError("--hosts names no host")
    for name in names:
        if not re.fullmatch(r"[^-\s]\S{0,99}", name) or not name.isprintable():
            raise InputError(f"--hosts has {quoted(name)}, which is no host; write NAME or USER@NAME")
        if names.count(name) > 1:
            raise InputError(f"--hosts has {quoted(name)} twice; --workers sets the number of workers")
    try:
        ssh = [os.path.expanduser(word) for word in shlex.split(ssh_command or "") or SSH_COMMAND.split()]
    except ValueError as error:
        raise InputError(f"--ssh-command cannot be split into words: {error}") from None
    if not shutil.which(ssh[0]):
        raise InputError(f"--hosts needs the program {quoted(ssh[0])}: install it, or give --ssh-command")
    return [Host(name, (*ssh, name, f"{remote_command or 'nestgrad'} agent")) for name in names]


def slurm_hosts(remote_command: str | None) -> list[Host]:
    """A step of its own for each node, so that the loss of one ends no other."""
    nodes, cpus = os.environ.get("SLURM_JOB_NODELIST"), os.environ.get("SLURM_JOB_CPUS_PER_NODE")
    if not (nodes and cpus and shutil.which("srun") and shutil.which("scontrol")):
        raise InputError("--slurm works inside an allocation: run this command under sbatch or salloc")
    listed = subprocess.run(["scontrol", "show", "hostnames", nodes], capture_output=True, text=True)
    if listed.returncode:
        raise InputError(f"scontrol cannot list the nodes {nodes}: {listed.stderr.strip()}")
    # Nodes usually share this installation, although it may not be on the job's PATH.
    own = f"PATH={shlex.quote(str(Path(sys.executable).parent))}:$PATH nestgrad"
    step = "srun", "--nodes=1", "--ntasks=1", "--overlap", "--unbuffered", "--quiet", "--job-name=nestgrad"
    agent = "sh", "-c", f"{remote_command or own} agent"
    return [
        Host(name, (*step, f"--nodelist={name}", f"--cpus-per-task={count}", *agent))
        for name, count in zip(listed.stdout.split(), cpus_per_node(cpus), strict=True)
    ]


def cpus_per_node(text: str) -> list[int]:
    """Slurm writes two nodes of 8 and one of 4 as `8(x2),4`."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
