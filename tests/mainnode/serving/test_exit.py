import subprocess
import sys

import pytest

SCRIPT = """
import atexit, threading
atexit.register(lambda: print([t.name for t in threading.enumerate() if t.name == "nestgrad-main-node"]))
from nestgrad import Cluster
cluster = Cluster(1, listen="127.0.0.1:0")
print(cluster.address)
"""


@pytest.mark.parametrize("ending", ["cluster.close()", ""], ids=["closed", "forgotten"])
def test_the_event_loop_ends_before_the_interpreter_does(ending):
    """Or one of its timers could fire into an interpreter that has gone, which is a segmentation fault."""
    done = subprocess.run([sys.executable, "-c", SCRIPT + ending], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout.splitlines()[1:], done.stderr) == (0, ["[]"], "")
