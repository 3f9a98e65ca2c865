import json
import math

import pytest

from nestgrad.chaos.audit import AuditFindings
from nestgrad.chaos.ledger import Incident
from nestgrad.chaos.memory import MIB, summarise
from nestgrad.chaos.optimum import Optimum
from nestgrad.chaos.schedule import Fault
from nestgrad.chaos.verdict import describe, judge


def incident(kind, gap_s, **outcome):
    return Incident(Fault(kind, 0), 0, 0, gap_s=gap_s, survived=True, **outcome)


def verdict_on(**changes):
    run = {
        "failure": None,
        "planned": 1,
        "incidents": [incident("kill", 0.1)],
        "round_times_s": [0.02] * 3,
        "findings": AuditFindings(1e-9, checked=3, worst_error=1e-15, worst_round=2),
        "memory": None,
        "max_growth_mib": None,
    }
    return judge(**run | changes) | {"seed": 7, "replay": "nestgrad chaos --seed=7", "out": None}


def test_recovery_is_given_by_kind_and_outages_apart():
    kills = [incident("kill", step / 100, rejoin_s=1) for step in range(1, 101)]
    verdict = verdict_on(
        planned=101, incidents=[*kills, incident("kill", 9, excused=True), incident("crash", 1)]
    )
    assert verdict["faults"] == {"planned": 101, "injected": 101, "by_kind": {"crash": 1, "kill": 101}}
    assert verdict["recovery"]["kill"]["gap_s"] == {"median": 0.505, "p95": 0.95, "max": 1}
    rows = [line.split() for line in describe(verdict)]
    assert rows[0][0] == "PASSED:"
    assert ["kill", "100", "505", "950", "1000", "1000", "1000", "1000"] in rows
    assert ["outage", "1", "9000", "9000", "9000", "-", "-", "-"] in rows


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"incidents": []}, "training ended before the first fault"),
        ({"optimum": Optimum(True, 0.5, 1e-3, 1e-7)}, "the run says that it converged, but"),
        ({"round_times_s": [0.02] * 4}, "4 rounds were decoded, but only 3 were checked"),
        ({"findings": AuditFindings(1e-9, checked=3, worst_error=math.inf, failure="wrong")}, "wrong"),
    ],
)
def test_a_run_that_proves_nothing_does_not_pass(changes, reason):
    verdict = json.loads(json.dumps(verdict_on(**changes), allow_nan=False))
    assert not verdict["passed"]
    assert describe(verdict)[0].startswith(f"FAILED: {reason}")


def test_a_restart_hides_no_leak_and_a_spike_is_none():
    leaking = [(second, (100 + second) * MIB) for second in range(1000)]
    restarted = [(1001, 100 * MIB)]
    leak = summarise([leaking, restarted])
    assert (leak.growth_mib, leak.peak_mib, len(leak.samples)) == (900, 1099, 200)
    assert "grew by 900.0 MiB" in verdict_on(memory=leak, max_growth_mib=16)["failures"][0]

    spike = summarise([[(second, (500 if second == 99 else 100) * MIB) for second in range(100)]])
    assert (spike.growth_mib, spike.peak_mib) == (0, 500)
    assert verdict_on(memory=spike, max_growth_mib=16)["passed"]
    assert summarise([[]]) is None
