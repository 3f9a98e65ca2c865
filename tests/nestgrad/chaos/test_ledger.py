"""Stories about four slots with a tolerance of one, told in made-up seconds."""

import pytest

from nestgrad.chaos.ledger import Ledger, Limits
from nestgrad.chaos.schedule import MAIN, Fault

ALL = range(4)


def training(workers=4, signals=True):
    ledger = Ledger(4, workers, 1, signals, Limits(stall_s=10, rejoin_s=60), now=0)
    for worker in range(workers):
        ledger.worker_joined(worker, worker if worker < 4 else None, 1)
    assert not ledger.is_calm
    ledger.round_decoded(1, 2, ALL)
    assert ledger.is_calm
    return ledger


def strike(ledger, kind, node, at, lasts_s=0):
    return ledger.fault_injected(Fault(kind, node, lasts_s=lasts_s), at, at)


def test_a_fault_stays_until_a_whole_round_has_been_decoded_under_it():
    ledger = training()
    pause = strike(ledger, "pause", 2, at=2.5, lasts_s=0.1)
    ledger.round_decoded(2, 5, ALL)
    assert ledger.due(5) == []
    ledger.round_decoded(5, 6, [0, 1, 3])
    assert ledger.due(6) == [pause]
    assert (pause.slot, pause.gap_s) == (2, 3)

    ledger.fault_lifted(pause, 6.5)
    ledger.round_decoded(6, 7, ALL)  # its flag may be older than the fault's end
    ledger.round_decoded(7, 8, [0, 1, 3])
    assert not ledger.is_calm
    ledger.round_decoded(8, 9, ALL)
    assert ledger.is_calm
    assert (pause.rejoin_s, pause.excused) == (2.5, False)


def test_silence_within_the_tolerance_is_a_stall():
    ledger = training()
    strike(ledger, "partition", 1, at=3)
    assert ledger.time_passed(11.9) is None
    assert "with worker 1 out of action and a tolerance of 1" in ledger.time_passed(12.1)


def test_silence_beyond_the_tolerance_is_none_until_enough_are_back():
    ledger = training()
    first, second = strike(ledger, "kill", 0, at=3, lasts_s=100), strike(ledger, "kill", 1, at=3, lasts_s=500)
    assert ledger.time_passed(103) is None
    assert ledger.due(103) == [first]
    ledger.fault_lifted(first, 103)
    assert ledger.time_passed(120) is None
    ledger.worker_joined(0, 0, 120)
    assert ledger.time_passed(129) is None
    assert ledger.time_passed(131).startswith("stall: no round for 10 s")
    assert first.excused
    assert second.excused


def test_a_worker_that_never_returns_is_a_stall_although_rounds_go_on():
    ledger = training()
    ledger.fault_lifted(strike(ledger, "kill", 3, at=2), 2)
    ledger.slot_lost(3)
    for second in range(2, 62):
        ledger.round_decoded(second, second + 1, [0, 1, 2])
        assert ledger.time_passed(second + 1) is None
    assert "worker 3 was not at work 60 s" in ledger.time_passed(62.5)


def test_a_main_node_that_never_decodes_is_a_stall():
    ledger = training()
    ledger.fault_lifted(strike(ledger, "kill-main", MAIN, at=3), 4)
    assert ledger.time_passed(63) is None
    assert "main node decoded no round 60 s" in ledger.time_passed(65)


def test_after_a_restart_of_the_main_node_every_worker_must_return():
    ledger = training()
    kill = strike(ledger, "kill-main", MAIN, at=3)
    assert ledger.due(3) == [kill]
    ledger.fault_lifted(kill, 4)
    for worker in range(3):
        ledger.worker_joined(worker, worker, 5)
    ledger.round_decoded(6, 7, range(3))
    assert (kill.gap_s, kill.rejoin_s, kill.excused) == (5, 3, False)
    assert not ledger.admits(Fault("pause", 0))
    ledger.worker_joined(3, 3, 8)
    assert ledger.admits(Fault("pause", 0))


def test_a_worker_counts_as_out_until_it_is_back():
    ledger = training()
    kill = strike(ledger, "kill", 0, at=2)
    assert not ledger.admits(Fault("reset", 0, wait=False))
    ledger.fault_lifted(kill, 3)
    ledger.worker_joined(0, 0, 1.5)  # an old line, read late
    assert not ledger.admits(Fault("pause", 1))
    assert ledger.admits(Fault("pause", 1, at_once=2))
    assert not ledger.admits(Fault("reset", 0, at_once=2))
    assert ledger.admits(Fault("reset", 0, wait=False))
    ledger.worker_joined(0, 0, 4)
    assert ledger.admits(Fault("pause", 1))
    assert kill.rejoin_s == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("signals", "worker", "is_back"), [(True, 4, True), (False, 0, True), (True, 0, False)]
)
def test_only_a_worker_that_the_logs_cannot_show_is_presumed_back(signals, worker, is_back):
    ledger = training(workers=5, signals=signals)
    pause = strike(ledger, "pause", worker, at=2)
    ledger.fault_lifted(pause, 3)
    ledger.time_passed(5)
    assert (pause.is_back, pause.rejoin_s) == (is_back, None)


def test_crashes_hold_up_neither_the_schedule_nor_the_end_of_the_run():
    ledger = training()
    strike(ledger, "crash", 0, at=2)
    assert ledger.is_calm
    assert ledger.admits(Fault("pause", 1))
    assert not ledger.admits(Fault("pause", 0))


def test_a_worker_that_a_spare_has_replaced_excuses_no_silence():
    ledger = training(workers=5)
    strike(ledger, "kill", 0, at=2)
    ledger.slot_lost(0)
    ledger.worker_joined(4, 0, 2.5)
    strike(ledger, "pause", 1, at=3)
    assert ledger.time_passed(13).startswith("stall: no round for 10 s")


@pytest.mark.parametrize("is_promised", [True, False])
def test_the_main_node_is_held_to_its_word_about_zones(is_promised):
    ledger = training()
    ledger.survives_a_zone = is_promised
    assert ledger.admits(Fault("kill-zone", 1, zone=(1, 3)))
    for worker in (1, 3):
        ledger.fault_injected(Fault("kill-zone", worker, zone=(1, 3)), 3, 3)
    assert len(ledger.due(4)) == (0 if is_promised else 2)
    assert bool(ledger.time_passed(13)) == is_promised


@pytest.mark.parametrize("spares", [0, 1])
def test_a_fault_may_stay_until_a_spare_has_taken_over_if_there_is_one(spares):
    ledger = training(workers=4 + spares)
    strike(ledger, "pause", 0, at=3, lasts_s=500)
    hang = ledger.fault_injected(Fault("hang", 1, until_round=True), 3, 3)
    assert ledger.due(62) == ([] if spares else [hang])
    assert ledger.time_passed(62) is None
    assert ("no spare had taken over 60 s" in (ledger.time_passed(64) or "")) == bool(spares)
