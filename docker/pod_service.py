"""Runs `nestgrad mainnode` or `nestgrad worker` in a Kubernetes pod, and tells the kubelet why it ended."""

import contextlib
import os
import sys
from pathlib import Path

from nestgrad.cli.main import run

TERMINATION_MESSAGE = Path("/dev/termination-log")
FINISHED = Path("/tmp/finished")
"""Outlives the container, which the kubelet restarts even after exit code 0."""


def main(arguments: list[str]) -> int:
    if not os.environ.get("NESTGRAD_ZONE"):
        os.environ["NESTGRAD_ZONE"] = os.environ.get("POD_ZONE") or os.environ.get("POD_NODE", "")
    if FINISHED.exists():
        os.environ.pop("NESTGRAD_OVERWRITE", None)
    ending = run(arguments)
    with contextlib.suppress(OSError):  # a full disk may be the very cause
        TERMINATION_MESSAGE.write_text(ending.cause[:1000], errors="backslashreplace")
        if not ending.exit_code:
            FINISHED.touch()
    return ending.exit_code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
