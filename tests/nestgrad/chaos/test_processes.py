import contextlib
import json
import os
import shlex
import signal

import psutil
import pytest

from tests.nestgrad.chaos.runs import (
    CORRUPTION,
    EVERY_KIND_ONCE,
    LONG_PAUSE,
    TAKEOVERS,
    chaos,
    chaos_after_first_fault,
    write_scenario,
    write_table,
)
from tests.support import nestgrad, read_json, wait_until

# Each weight off by a millionth, and only from the fifth round on: training would never notice.
WRONG_DECODER = """
from nestcore.schemes.nested import Nested
decode, decoded = Nested.decode, []
def wrong(self, pieces):
    if weights := decode(self, pieces):
        decoded.append(None)
        return {piece: weight * (1 + 1e-6 * (len(decoded) >= 5)) for piece, weight in weights.items()}
Nested.decode = wrong
"""
WAITS_FOR_EVERYONE = """
from nestcore.schemes.nested import Nested
plan = Nested.plan
Nested.plan = lambda self, done: plan(self, done) if all(done) else None
"""


@pytest.fixture
def table(tmp_path):
    return write_table(tmp_path / "rows.csv")


def with_main_node_patched(folder, patch):
    (folder / "sitecustomize.py").write_text(f"import sys\nif 'mainnode' in sys.orig_argv: exec({patch!r})")
    return {**os.environ, "PYTHONPATH": str(folder)}


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def test_a_standby_takes_over_and_the_run_reaches_the_optimum(tmp_path, table):
    scenario = write_scenario(tmp_path, *TAKEOVERS)
    verdict = chaos(*table, "--scenario", scenario, "--workers=1", "--standby", "--lease-timeout=2")
    assert verdict["faults"]["by_kind"] == {"kill-leader": 1, "pause-leader": 1}
    assert verdict["model"]["converged"]
    assert verdict["rounds"]["repeated_s"] is not None


def test_corrupt_workers_are_expelled_before_a_sum_of_theirs_is_used(tmp_path, table):
    verdict = chaos(*table, "--scenario", write_scenario(tmp_path, CORRUPTION), "--workers=2")
    assert (verdict["expelled"], verdict["rounds"]["wrong"]) == (2, 0)
    assert verdict["model"]["converged"]


def test_a_main_node_that_takes_any_two_sums_for_equal_fails(tmp_path, table):
    patch = "import nestcore.rounding; nestcore.rounding.agree = lambda *sums: True"
    options = "--scenario", write_scenario(tmp_path, CORRUPTION), "--workers=2", "--verify=every"
    env = with_main_node_patched(tmp_path, patch)
    verdict = chaos(*table, *options, "--out", tmp_path / "run", expect=1, env=env)
    assert verdict["failures"][0].startswith("wrong ")


def test_the_cluster_survives_every_kind_of_fault(tmp_path, table):
    out = tmp_path / "run"
    (tmp_path / "worker.py").write_text("raise SystemExit('the user has a worker.py too')")
    meant_for_others = {"NESTGRAD_TLS_CA": "missing.pem", "NESTGRAD_VALIDATION_FRACTION": "0.5"}
    verdict = chaos(
        *table,
        "--scenario=smoke",
        "--scheme=pool",
        "--seed=5",
        "--out",
        out,
        cwd=tmp_path,
        env=os.environ | meant_for_others,
    )

    assert verdict == read_json(out / "verdict.json")
    assert (verdict["format"], verdict["passed"], verdict["seed"]) == (1, True, 5)
    assert verdict["faults"] == {"planned": 9, "injected": 9, "by_kind": EVERY_KIND_ONCE}
    assert verdict["rounds"]["checked"] == (out / "audit.jsonl").read_text().count("\n")
    assert verdict["rounds"]["unmoved"] == 0
    assert 0 < verdict["error"]["worst"] < 1e-13
    assert verdict["rounds"]["by_query"].keys() == {"gradient", "hessian"}
    assert verdict["model"]["converged"]
    assert verdict["model"]["objective"] == pytest.approx(
        read_json(out / "summary.json")["objective"], abs=1e-12
    )
    assert (
        verdict["recovery"].keys() == EVERY_KIND_ONCE.keys()
    )  # so no fault, not even a zone's, was an outage
    assert all(times["gap_s"]["max"] > 0 < times["rejoin_s"]["max"] for times in verdict["recovery"].values())
    assert 20 < verdict["memory"]["end_mib"] <= verdict["memory"]["peak_mib"]

    # The main node's own log shows that it was restarted twice, and lost these two workers.
    faults = {
        line["fault"]: line for line in map(json.loads, (out / "faults.jsonl").read_text().splitlines())
    }
    log = (out / "logs" / "main-node.log").read_text()
    assert log.count("listening on") == 3
    for kind in ("kill", "reset"):
        assert f"slot {faults[kind]['slot']} lost {faults[kind]['target']}" in log

    replayed = nestgrad("chaos", "--dry-run", *shlex.split(verdict["replay"])[2:]).stdout.splitlines()
    assert all(fault["target"] in line for fault, line in zip(faults.values(), replayed, strict=True))


def test_training_waits_out_the_loss_of_every_worker(tmp_path, table):
    everyone = 'fault = ["kill", "pause", "partition"]\ncount = 3\nat-once = "all"\nafter = 0\nlasts = 0.7'
    scenario = write_scenario(tmp_path, everyone)
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    options = (
        "--workers=3",
        "--scheme=cover",
        "--optimizer=gd",
        "--tol=0",
        "--class-weight=a=3",
        "--fail-prob=0.05",
        "--scenario",
        scenario,
    )
    verdict = chaos(*table, *options, env=os.environ | {"TMPDIR": str(scratch)})
    assert verdict["error"]["worst"] <= verdict["error"]["limit"] == 1e-13
    assert verdict["recovery"]["outage"]["faults"] == 3
    assert verdict["out"] is None
    assert not list(scratch.iterdir())


def test_a_spare_relieves_a_hung_worker_that_still_answers_pings(tmp_path, table):
    steps = [
        f'fault = "hang"\nworker = {worker}\nafter = 0\nlasts = 0\nuntil-round = true' for worker in (0, 1)
    ]
    job = ("--workers=1", "--spares=1", "--optimizer=gd", "--tol=0", "--max-iter=100000")
    chaos(*table, *job, "--scenario", write_scenario(tmp_path, *steps), "--out", tmp_path / "run")
    assert '"event": "stalled"' in (tmp_path / "run" / "logs" / "main-node.log").read_text()


def test_the_rounds_of_a_tuned_family_with_standard_errors_are_all_checked(tmp_path, table):
    scenario = write_scenario(tmp_path, 'fault = ["reset", "hang"]\ncount = 5000\nafter = 0\nlasts = 0')
    job = (
        "--label=large",
        "--family=gamma",
        "--offset=small",
        "--C=0.1,10",
        "--folds=2",
        "--standard-errors",
    )
    verdict = chaos(table[0], *job, "--workers=2", "--delay-shift=0.04", "--scenario", scenario)
    assert {"folds_hessian", "information"} <= verdict["rounds"]["by_query"].keys()
    assert verdict["model"]["converged"]


def test_a_job_may_end_before_the_schedule_and_its_workers_may_crash(tmp_path, table):
    scenario = write_scenario(tmp_path, 'fault = "reset"\ncount = 5000\nafter = 0.05')
    job = ("--workers=2", "--optimizer=nesterov", "--tol=0", "--max-iter=80", "--crash-prob=0.02", "--seed=1")
    verdict = chaos(*table, *job, "--scenario", scenario, "--out", tmp_path / "run")
    assert 0 < verdict["faults"]["injected"] < 5000
    assert verdict["faults"]["by_kind"]["crash"] > 0
    assert verdict["rounds"]["checked"] == read_json(tmp_path / "run" / "summary.json")["rounds"] == 80


def test_a_wrong_decoder_fails_the_verdict(tmp_path, table):
    environment = with_main_node_patched(tmp_path, WRONG_DECODER) | {"TMPDIR": str(tmp_path)}
    done = nestgrad("chaos", *table, "--workers=1", "--rejoin-timeout=120", expect=1, env=environment)
    assert done.stdout.startswith("FAILED: wrong ")
    assert " in round 5: off by " in done.stdout
    (kept,) = tmp_path.glob("nestgrad-chaos-*")
    assert str(kept) in done.stdout
    assert 1e-8 < read_json(kept / "verdict.json")["error"]["worst"] < 1e-5


def test_a_main_node_that_sits_a_short_fault_out_has_stalled(tmp_path, table):
    scenario = write_scenario(tmp_path, 'fault = "partition"\nworker = 1\nafter = 0\nlasts = 0.01')
    options = ("--workers=2", "--stall-timeout=3", "--scenario", scenario, "--out", tmp_path / "run")
    verdict = chaos(*table, *options, expect=1, env=with_main_node_patched(tmp_path, WAITS_FOR_EVERYONE))
    (reason,) = verdict["failures"]
    assert reason.startswith("stall: no round for 3 s")
    assert "worker 1 out of action" in reason


def test_a_service_that_dies_by_itself_fails_the_verdict(tmp_path, table):
    options = ("--workers=2", "--scenario", write_scenario(tmp_path, LONG_PAUSE))
    with chaos_after_first_fault(tmp_path / "run", *table, *options) as run:
        next(p for p in psutil.Process(run.pid).children() if "--name=worker 0" in p.cmdline()).kill()
        assert run.communicate()[0].startswith("FAILED: worker 0 exited by itself with status -9")
    assert run.returncode == 1


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_process_outlives_an_interrupted_run(tmp_path, table, sent, code):
    options = ("--workers=2", "--scenario", write_scenario(tmp_path, LONG_PAUSE))
    with chaos_after_first_fault(tmp_path / "run", *table, *options) as run:
        started = psutil.Process(run.pid).children(recursive=True)
        assert len(started) == 5  # the guard, the relay, the main node and two workers
        wait_until(lambda: any(p.status() == psutil.STATUS_STOPPED for p in started), "a frozen worker")
        run.send_signal(sent)
        assert "Traceback" not in run.communicate()[1]
    assert run.returncode == code
    wait_until(lambda: all(map(is_gone, started)), "every process to end")


def test_the_rounds_of_a_table_with_many_levels_are_all_checked(tmp_path):
    lines = [f"t{row % 3500},{row % 7 / 7},{'abc'[row * row % 11 % 3]}" for row in range(5000)]
    (tmp_path / "towns.csv").write_text("\n".join(["town,x,label", *lines]))
    # The second fault never comes, and keeps the run going until the fit ends.
    scenario = write_scenario(tmp_path, *(f'fault = "reset"\nafter = {after}' for after in (0, 3600)))
    job = "--categorical=town", "--optimizer=auto", "--workers=2"
    verdict = chaos(tmp_path / "towns.csv", *job, "--scenario", scenario)
    assert {"coarse", "diagonal"} <= verdict["rounds"]["by_query"].keys()
    assert verdict["model"]["converged"]
