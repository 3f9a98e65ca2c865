"""Real runs of `nestgrad chaos`, for the tests on processes and on containers."""

import contextlib
import json
import subprocess

import numpy as np

from nestgrad.chaos.scenario import CORRUPT, KINDS, ON_LEADER
from tests.support import NESTGRAD, nestgrad, wait_until

PATIENT = ("--stall-timeout=60", "--rejoin-timeout=120")
EVERY_KIND_ONCE = {kind: 1 for kind in KINDS if kind not in (*ON_LEADER, CORRUPT)}
LONG_PAUSE = 'fault = "pause"\nworker = 1\nafter = 0\nlasts = 600'
CORRUPTION = 'fault = "corrupt"\ncount = 2\nlasts = 0'
TAKEOVERS = ('fault = "pause-leader"\nlasts = 0', 'fault = "kill-leader"\nlasts = 0')


def write_scenario(folder, *steps):
    path = folder / "scenario.toml"
    path.write_text("format = 1\n" + "".join(f"[[step]]\n{step}\n" for step in steps))
    return path


def write_table(path):
    """Three classes, a text column and weights, under a label that must be named."""
    random = np.random.default_rng(0)
    rows = [
        f"{'abc'[i % 3]};{random.normal(i % 3):.4f};{random.normal(500, 90):.2f};{'xy'[i % 2]};{1 + i % 4}"
        for i in range(120)
    ]
    path.write_text("\n".join(["the $kind;small;large;group;w", *rows, ""]))
    return path, "--label=the $kind", "--weight=w"


def chaos(*arguments, expect=0, **options):
    return json.loads(nestgrad("chaos", "--json", *PATIENT, *arguments, expect=expect, **options).stdout)


@contextlib.contextmanager
def chaos_after_first_fault(out, *arguments, **options):
    command = [NESTGRAD, "chaos", *PATIENT, f"--out={out}", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes, **options) as run:
        try:
            wait_until(lambda: (out / "faults.jsonl").exists() or run.poll() is not None, "a fault", 180)
            assert run.poll() is None, run.stderr.read()
            yield run
        finally:
            run.terminate()
