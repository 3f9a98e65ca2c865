from dataclasses import replace
from functools import partial

import pytest

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestgrad.analysis.latency import EXACT_SCHEMES, RoundTime
from nestgrad.analysis.planner import affordable_tolerance
from nestgrad.analysis.planner import plan as plan_all
from tests.nestgrad.analysis.simulated import PAPER

plan = partial(plan_all, schemes=EXACT_SCHEMES)


def choice(result):
    return result.recommended.scheme, result.recommended.tolerance


def test_the_papers_setting():
    result = plan(8, PAPER)

    assert choice(result) == ("cover", 3)
    assert result.meets_target
    assert result.best["nested"].tolerance == 3
    assert len(result.candidates) == 1 + 3 * 7
    for one in result.candidates:
        assert one.mean_s == pytest.approx(RoundTime(one.scheme, 8, one.tolerance, PAPER).mean, rel=1e-4)


def test_pool_is_simulated_only_as_far_as_it_helps_and_wins_at_the_papers_setting():
    result = plan_all(8, PAPER, slack=0.1)
    pool = [one for one in result.candidates if one.simulated]

    assert choice(result) == ("pool", 3)
    assert [(one.scheme, one.tolerance) for one in pool] == [
        ("pool", tolerance) for tolerance in (1, 2, 3, 4)
    ]
    assert result.best["cover"].mean_s > 1.5 * result.recommended.mean_s


def test_pool_is_not_recommended_for_rounds_in_which_its_messages_would_count():
    result = plan_all(3, Faults(delay_shift=0.002, delay_rate=200))

    assert result.best["pool"].mean_s < result.recommended.mean_s
    assert result.recommended.scheme == "cover"
    assert "leaving out pool" in result.reason


def test_slack_trades_time_for_storage():
    assert [choice(plan(8, PAPER, slack=slack))[1] for slack in (0.1, 0.02, 0.002)] == [2, 3, 4]


def test_steady_workers_need_no_coding():
    assert choice(plan(8, Faults(delay_shift=1, delay_rate=100, signal_delay=0.01))) == ("uncoded", 0)


def test_costly_signalling_favours_the_fixed_code():
    assert choice(plan(8, replace(PAPER, signal_delay=20))) == ("fixed", 3)


def test_memory_caps_the_tolerance_and_a_missed_target_is_admitted():
    result = plan(8, PAPER, memory_bytes=299, data_bytes=800)

    assert max(one.tolerance for one in result.candidates) == 1
    assert choice(result) == ("cover", 1)
    assert not result.meets_target
    assert "comes closest" in result.reason


def test_the_storage_bound():
    assert [affordable_tolerance(8, memory, 800) for memory in (100, 199, 200, 800)] == [0, 0, 1, 7]
    with pytest.raises(InputError, match="at least 9 workers"):
        affordable_tolerance(8, 99, 800)


def test_a_thousand_workers():
    result = plan_all(1024, PAPER)

    assert choice(result) == ("cover", 5)
    needed = result.best["nested"].tolerance
    less, enough = (RoundTime("fixed", 1024, s, PAPER).unfinished for s in (needed - 1, needed))
    assert enough <= 0.001 < less


def test_stopping_the_search_early_changes_no_choice():
    faults = replace(PAPER, delay_shift=0)
    early, full = plan(48, faults), plan(48, faults, max_tolerance=47)

    assert len(early.candidates) < len(full.candidates)
    assert [one.tolerance for one in early.best.values()] == [one.tolerance for one in full.best.values()]


def test_one_worker_and_one_scheme():
    assert choice(plan_all(1, Faults(delay_rate=1))) == ("uncoded", 0)
    assert choice(plan(8, PAPER, schemes=["nested"])) == ("nested", 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory_bytes": 10}, "--data-size"),
        ({"max_unfinished": 5}, "--max-unfinished"),
        ({"slack": -1}, "--slack"),
        ({"max_tolerance": -1}, "--max-tolerance"),
        ({"schemes": []}, "at least one scheme"),
        ({"schemes": ["fast"]}, "--scheme"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        plan(8, PAPER, **options)
