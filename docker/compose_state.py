"""The volume that the containers of one Compose project share."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

GROUP = 10001
"""Both services have this group, whichever user they run as."""
STATE = Path("/state")
TOKEN = STATE / "token"
ENDING = STATE / "ending"
"""Holds the run's exit code once it has ended of its own accord. Each `up` clears it."""
LOG = STATE / "log"
"""What `setup` and the main node have printed in this `up`. A running main node holds a lock on it."""


def record_ending(exit_code: int) -> None:
    draft = ENDING.with_suffix(".new")
    draft.write_text(str(exit_code))
    draft.replace(ENDING)


@contextlib.contextmanager
def copying_output_to_log() -> Iterator[None]:
    """Covers child processes too. The copy is complete when the block has ended."""
    with contextlib.ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            number, original = stream.fileno(), os.dup(stream.fileno())
            tee = stack.enter_context(
                subprocess.Popen(["tee", "-a", LOG], stdin=subprocess.PIPE, stdout=original)
            )
            assert tee.stdin
            os.dup2(tee.stdin.fileno(), number)
            stack.callback(os.dup2, original, number)
            stack.callback(stream.flush)
        yield
