import re
from collections import Counter

import pytest

from nestcore.errors import InputError
from nestgrad.chaos.scenario import KINDS, FaultStep, load
from nestgrad.chaos.schedule import MAIN, plan
from tests.nestgrad.chaos.runs import write_scenario
from tests.support import ROOT

TEXT = """format = 1
description = "Fünf"
[[step]]
fault = { slow = 3, kill = 1 }
count = 5
worker = [2, 0]
after = [0, 2]
lasts = 3
at-once = 2
latency = 0.25
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding, newline):
    (path := tmp_path / "s.toml").write_text(TEXT, encoding=encoding, newline=newline)
    scenario = load(str(path))
    assert scenario.description == "Fünf"
    assert scenario.steps == (FaultStep({"kill": 1, "slow": 3}, 5, (0, 2), (0, 2), (3, 3), 2, latency=0.25),)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "format is missing"),
        (b"format = 2", "format is 2"),
        (b"format = true", "format is True"),
        (b"format = 1", "give at least one step"),
        (b'format = 1\n[step]\nfault = "kill"', "its own heading [[step]]"),
        (b"format = 1\n[[steps]]", "unknown key 'steps'; did you mean step?"),
        (b"format = 1\n[options]\nout = 'x'", "[options]: unknown key 'out'"),
        (b"format = 1\noptions = 3", "options must be a table"),
        (b"format = 1\n[[step]]\nfault = kill", "line 3"),
        (b"format = 1\n# f\xfcnf", "line 2: this is not UTF-8"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_name(tmp_path, content, message):
    (path := tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"s.toml.*{re.escape(message)}"):
        load(str(path))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("count = 2", "there is no fault"),
        ('fault = "Kill"', "unknown fault 'Kill'; did you mean kill?"),
        ("fault = []", "fault must be"),
        ("fault = { kill = 0 }", "fault must be"),
        ('fault = "kill"\nat_once = 2', "did you mean at-once?"),
        ('fault = "kill"\ncount = 0', "count must be"),
        ('fault = "kill"\ncount = true', "count must be"),
        ('fault = "kill"\nworker = -1', "worker must be"),
        ('fault = "kill"\nworker = 4', "there is no worker 4, only 0 to 3"),
        ('fault = "kill"\nafter = [2, 1]', "after must be"),
        ('fault = "kill"\nlasts = nan', "lasts must be"),
        ('fault = "kill"\nlasts = "2s"', "lasts must be"),
        ('fault = "slow"\nbandwidth = 0', "bandwidth must be"),
        ('fault = "kill"\nlatency = 1', "latency has no effect on kill"),
        ('fault = "kill"\nfactor = 3', "factor has no effect on kill"),
        ('fault = "slowdown"\nfactor = 0.5', "factor must be"),
        ('fault = "kill-zone"', "kill-zone needs --zones"),
        ('fault = "kill-main"\nworker = 1', "worker has no effect on kill-main"),
    ],
)
def test_a_bad_step_is_refused_with_its_number(tmp_path, step, message):
    path = write_scenario(tmp_path, 'fault = "reset"', step)
    with pytest.raises(InputError, match=f"step 2: .*{re.escape(message)}"):
        plan(load(str(path)), 4, 1, 0)


def test_a_schedule_keeps_to_its_step(tmp_path):
    (path := tmp_path / "s.toml").write_text(TEXT.replace("count = 5", "count = 2000"), encoding="utf-8")
    faults = plan(load(str(path)), 4, 1, seed=3)
    assert Counter(fault.kind for fault in faults)["slow"] == pytest.approx(1500, abs=80)
    assert {(fault.node, fault.lasts_s, fault.at_once) for fault in faults} == {(0, 3, 2), (2, 3, 2)}
    assert 0 <= min(f.after_s for f in faults) < 0.1 < 1.9 < max(f.after_s for f in faults) <= 2


@pytest.mark.parametrize("seed", range(5))
def test_overlapping_faults_strike_different_workers(tmp_path, seed):
    path = write_scenario(tmp_path, 'fault = "pause"\ncount = 6\nafter = 0\nat-once = "all"')
    assert sorted(fault.node for fault in plan(load(str(path)), 6, 2, seed)) == list(range(6))


def test_the_loss_of_a_zone_strikes_all_its_workers(tmp_path):
    faults = plan(
        load(str(write_scenario(tmp_path, 'fault = "kill-zone"\ncount = 30'))), 7, 1, seed=0, zones=3
    )
    assert {fault.nodes for fault in faults} == {(0, 3, 6), (1, 4), (2, 5)}


def test_one_main_node_lives_through_nearly_all_faults_of_the_soak():
    faults = plan(load("soak"), 9, 3, seed=0, zones=3, standby=True)
    assert {fault.kind for fault in faults} == set(KINDS) - {"kill-main"}
    assert MAIN not in {fault.node for fault in faults[8:]}
    assert {fault.at_once for fault in faults} == {3}
    assert len(faults) == 2000
    assert "corrupt" not in {fault.kind for fault in plan(load("soak"), 9, 0, seed=0, zones=3, standby=True)}


def test_the_example_in_the_manual_is_a_scenario(tmp_path):
    example = re.search(r"```toml\n(.*?)```", (ROOT / "docs" / "chaos.md").read_text("utf-8"), re.S)[1]
    (path := tmp_path / "s.toml").write_text(example, encoding="utf-8")
    assert len(plan(load(str(path)), 8, 3, 0)) == 22
