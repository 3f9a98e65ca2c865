import os
import subprocess
import sys

from nestgrad.local.permits import Permits
from tests.support import wait_until

FIT_AND_HANG = """
import sys, numpy
from nestcore.delays import Faults
from nestgrad.local.fleet import Fleet
from nestgrad.local.serving import serving
from nestgrad.mainnode.loading.arrays import load_arrays
with serving(Fleet(1, Faults())) as server, load_arrays(numpy.eye(2), [0, 1], 2, server.data):
    print(flush=True)
    sys.stdin.read()
"""


def test_mapped_files_go_when_their_owner_is_killed(tmp_path):
    pipes = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "env": os.environ | {"TMPDIR": str(tmp_path)},
    }
    with subprocess.Popen([sys.executable, "-c", FIT_AND_HANG], **pipes) as owner:
        owner.stdout.readline()
        assert list(tmp_path.glob("*/rows-*"))
        owner.kill()
    wait_until(lambda: not list(tmp_path.iterdir()), "the fleet's folder to go")


def test_running_workers_learn_what_the_owner_permits(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", ["/installed"])
    owner, worker = Permits(tmp_path), Permits(tmp_path)
    assert list(worker) == [str(tmp_path)]
    assert "mine:loss" not in worker
    owner.add_function("mine:loss", ["", "/installed"])
    owner.add_roots(["s3://bucket/a"])
    assert "mine:other" not in worker
    assert "mine:loss" in worker
    assert sys.path == [os.getcwd(), "/installed"]
    assert list(worker) == [str(tmp_path), "s3://bucket/a"]
