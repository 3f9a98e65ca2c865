"""`latency`, `plan`, `figures` and `overlay`, as a user runs them."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import pytest
from click.testing import CliRunner

from nestcore.errors import InputError, RunError
from nestgrad.cli.main import program
from tests.nestgrad.analysis.simulated import PAPER, edit_round, write_run
from tests.support import nestgrad, read_json, read_rounds

DELAYS = "--delay-shift 0.5 --delay-rate 0.5 --signal-delay 0.1 --fail-prob 0.05"


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # `configure_logs` would otherwise take the package's records away from later tests' `caplog`.
    monkeypatch.setattr("nestgrad.cli.logs.PACKAGES", ())


def output(line):
    return CliRunner().invoke(program, line.split(), catch_exceptions=False).stdout


def test_latency_as_json():
    arguments = f"latency --scheme nested --workers 8 --tolerance 3 {DELAYS} --at 4,6,8 --json"
    result = json.loads(nestgrad(*arguments.split()).stdout)

    assert result["t"] == [4, 6, 8]
    assert result["cdf"] == pytest.approx([0.135259636, 0.437732575, 0.713704996], abs=1e-9)
    assert result["mean"] == pytest.approx(6.78, abs=0.01)


def test_latency_loads_no_plotting_library():
    script = "import sys, nestgrad.cli.latency, nestgrad.cli.plan; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_latency_of_all_schemes(tmp_path):
    lines = [line.split() for line in output(f"latency --scheme all {DELAYS} --plot a/b.svg").splitlines()]
    uncoded, *_ = json.loads(output(f"latency --scheme all {DELAYS} --simulate 20 --json"))

    assert ["cannot", "finish", "33.7%", "0.0372%", "0.0372%", "0.00475%"] in [line[:6] for line in lines]
    assert ["method", *["exact"] * 4, "500", "simulated"] in lines
    assert "<svg" in (tmp_path / "a/b.svg").read_text()
    assert uncoded["quantiles"]["0.9"] is None


@pytest.mark.parametrize("options", ["--workers 1", "--delay-rate 1 --fail-prob 1", "--delay-shift 1e-9"])
def test_latency_at_the_edges(options):
    assert "P(T <=" in output(f"latency --scheme all {options} --plot edge.png")


def test_plan_from_options(tmp_path):
    shown = output(f"plan {DELAYS} --memory 3GiB --data-size 8GB --plot plan.png")

    assert "allows a tolerance of up to 2" in shown
    assert "Recommended: --scheme cover --workers 8 --tolerance 2" in shown
    assert "~ Simulated" in shown
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_plan_and_latency_from_a_trace(tmp_path):
    (tmp_path / "trace.csv").write_text("1,1,1,1\n1,1,1,9\n")
    result = json.loads(output("plan --delay-trace trace.csv --json"))

    assert (result["workers"], result["recommended"]["scheme"]) == (4, "pool")
    assert all(one["simulated"] for one in result["candidates"])
    assert result["best"]["uncoded"]["mean_s"] == 5
    assert json.loads(output("latency --workers 4 --delay-trace trace.csv --json"))["mean"] == 1.5


def test_plan_when_nothing_can_finish():
    assert "No round finishes" in " ".join(output("plan --delay-rate 1 --fail-prob 1 --plot p.svg").split())


def test_plan_from_a_run_with_one_value_replaced(tmp_path):
    write_run(tmp_path / "run", PAPER, rounds=300)
    result = json.loads(output("plan run --fail-prob 0.2 --memory 5kB --scheme cover --json"))

    assert result["fit"]["faults"]["fail_prob"] == pytest.approx(0.05, abs=0.02)
    assert result["faults"]["fail_prob"] == 0.2
    assert result["faults"]["delay_rate"] == pytest.approx(0.5, rel=0.1)
    assert result["recommended"]["tolerance"] == 4
    assert "cut short" in " ".join(output("plan run --scheme nested").split())


def test_plan_warns_when_the_model_does_not_describe_the_run(tmp_path):
    folder = write_run(tmp_path / "run", PAPER, rounds=60)
    for number in range(1, 25):
        edit_round(folder, number, latency_s=500)
    assert "describes this run poorly" in nestgrad("plan", folder, "--scheme=cover").stderr


def test_figures(tmp_path):
    assert output("figures --out paper --image-format pdf").split() == [
        "paper/figure-1.pdf",
        "paper/figure-2.pdf",
    ]
    assert (tmp_path / "paper/figure-2.pdf").read_bytes().startswith(b"%PDF")


def test_overlay_of_earlier_runs(tmp_path):
    write_run(tmp_path / "a", PAPER, "cover", rounds=200, trip_s=0.25)
    write_run(tmp_path / "b", replace(PAPER, fail_prob=0.1), "uncoded", rounds=200)
    cover, uncoded = json.loads(output("overlay a b --json --plot both.png --max-gap 0.15"))

    assert cover["overhead_s"] == pytest.approx(0.5)
    assert uncoded["measured"]["unfinished"] == pytest.approx(1 - 0.9**8, abs=0.1)
    assert (tmp_path / "both.png").exists()
    with pytest.raises(RunError, match="above --max-gap"):
        output("overlay a --max-gap 0.001")


def test_overlay_runs_the_real_cluster_whatever_variables_are_set(tmp_path):
    arguments = (
        "overlay --scheme nested --workers 3 --tolerance 1 --rounds 12 --delay-rate 100 --out o --json"
    )
    done = nestgrad(*arguments.split(), env=os.environ | {"NESTGRAD_LABEL": "no such column"})
    (result,) = json.loads(done.stdout)
    folder = tmp_path / "o/nested"

    assert result["rounds"] == len(read_rounds(folder)) == 12
    assert result["overhead_s"] > 0
    assert read_json(folder / "summary.json")["faults"]["delay_rate"] == 100
    assert (tmp_path / "o/overlay.png").exists()
    output(f"report {folder}")
    assert "measured overhead" in (folder / "report.html").read_text()
    with pytest.raises(InputError, match="choose another --out"):
        output(arguments)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("latency --at 4;6", "--at must be numbers"),
        ("latency --quantiles 50", "between 0 and 1"),
        ("latency --workers 4 --tolerance 4", "from 0 to 3"),
        ("latency --plot curve.txt", "ends in .png"),
        ("plan", "needs task times"),
        ("plan --delay-trace none.csv", "cannot read the delay trace"),
        ("plan run --delay-trace trace.csv", "leave one of them out"),
        ("plan missing", "is not a folder"),
        (f"plan {DELAYS} --memory plenty", "--memory must be a size"),
        (f"plan {DELAYS} --memory 1GB", "add --data-size"),
        ("overlay earlier --rounds 5", "--rounds sets up a new run"),
        ("overlay --fail-prob 0.9", "could not finish"),
        ("overlay --delay-rate inf", "finite --delay-rate"),
        ("overlay --max-gap 6", "--max-gap must be"),
        ("overlay --scheme cover --workers 300", "the cover run failed: .*--workers"),
    ],
)
def test_bad_input(line, message):
    with pytest.raises(InputError, match=message):
        output(line)
