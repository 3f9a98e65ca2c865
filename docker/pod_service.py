"""Runs `nestgrad mainnode` or `nestgrad worker` in a Kubernetes pod, and tells the supervisor its end."""

import contextlib
import os
import signal
import socket
import sys
import time
from pathlib import Path

TERMINATION_MESSAGE = Path("/dev/termination-log")
FINISHED = Path("/tmp/finished")
"""Outlives the container, which the kubelet restarts even after exit code 0."""
_MOST_REST_S = 60.0


def leave_on_sigterm(exit_code: int) -> None:
    """The kernel drops signals that process 1 has no handler for."""
    signal.signal(signal.SIGTERM, lambda number, frame: os._exit(exit_code))


def main(arguments: list[str]) -> int:
    leave_on_sigterm(128 + signal.SIGTERM)
    from pod_verdict import farewell

    from nestgrad.cli.main import run

    while not Path(os.environ["NESTGRAD_TOKEN_FILE"]).exists():  # the supervisor may be making it
        time.sleep(1)
    if not os.environ.get("NESTGRAD_ZONE"):
        os.environ["NESTGRAD_ZONE"] = os.environ.get("POD_ZONE") or os.environ.get("POD_NODE", "")
    if FINISHED.exists():
        os.environ.pop("NESTGRAD_OVERWRITE", None)
    ending = run(arguments)
    with contextlib.suppress(OSError):  # a full disk may be the very cause
        TERMINATION_MESSAGE.write_text(ending.cause[:1000], errors="backslashreplace")
        if not ending.exit_code:
            FINISHED.touch()
    if not ending.exit_code:
        # Exiting would count as a restart. So it waits to be removed, unless nobody can read its log.
        leave_on_sigterm(0)
        print(farewell(os.environ.get("POD_NAME") or socket.gethostname()), flush=True)
        from nestcore.probes import serving_probes
        from nestcore.wire.access import Address

        with serving_probes(Address.parse(os.environ["NESTGRAD_HTTP"], "--http"), lambda: True, lambda: True):
            time.sleep(_MOST_REST_S)
    return ending.exit_code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
