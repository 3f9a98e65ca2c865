"""The machine that this process runs on: how many cores it may use, and what the machine is called."""

import contextlib
import math
import os
import re
import socket
from collections.abc import Iterator
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """Those that it may be scheduled on, or fewer under a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _quotas(root))])


def _quotas(root: Path) -> Iterator[float]:
    """In cores, of this process's control group and of those above it, in either version of cgroups."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in groups:
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for group in (own := Path(path.lstrip("/")), *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                folder = root / "sys/fs/cgroup" / controllers / group
                quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                if quota > 0:
                    yield quota / period


def machine_name() -> str:
    """The host name. A container has one of its own, so there the running kernel's identity serves."""
    name = socket.gethostname()
    if "KUBERNETES_SERVICE_HOST" in os.environ or re.fullmatch("[0-9a-f]{12}", name):
        with contextlib.suppress(OSError):
            return "machine-" + Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
    return name
