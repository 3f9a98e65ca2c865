import math
from dataclasses import replace

import numpy as np
import pytest

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.records.run import read_run
from nestgrad.analysis.fit import fit_delays
from nestgrad.analysis.latency import EXACT_SCHEMES
from tests.nestgrad.analysis.simulated import PAPER, pool_run, write_run


@pytest.mark.parametrize("scheme", EXACT_SCHEMES)
@pytest.mark.parametrize("fail_prob", [0, 0.05, 0.2])
def test_recovers_the_parameters(tmp_path, scheme, fail_prob):
    run = read_run(write_run(tmp_path / "run", replace(PAPER, fail_prob=fail_prob), scheme, rounds=500))
    fitted = fit_delays(run).faults

    assert fitted.delay_shift == pytest.approx(0.5, abs=0.08)
    assert fitted.delay_rate == pytest.approx(0.5, rel=0.1)
    assert fitted.fail_prob == pytest.approx(fail_prob, rel=0.2)


def test_allows_for_tasks_cut_short_where_plain_averages_do_not(tmp_path):
    run = read_run(write_run(tmp_path / "run", PAPER, "cover", rounds=500, remote=True))
    slots = [flags for line in run.rounds for flags in line.progress_s]
    fit = fit_delays(run)

    assert np.concatenate([np.diff(flags) for flags in slots]).mean() < 0.7 * 2.5
    assert np.mean([not flags for flags in slots]) > 3 * 0.05
    assert fit.faults.delay_shift + 1 / fit.faults.delay_rate == pytest.approx(2.5, rel=0.05)
    assert fit.faults.fail_prob == pytest.approx(0.05, abs=0.015)
    assert fit.cut_short_tasks > 3000


def test_late_flags_do_not_ruin_the_shift_and_round_delays_are_told_apart(tmp_path):
    faults = replace(PAPER, comm_delay=1)
    run = read_run(write_run(tmp_path / "run", faults, rounds=500, trip_s=0.2, jitter_s=0.4))
    fitted = fit_delays(run).faults

    assert min(gap for line in run.rounds for flags in line.progress_s for gap in np.diff(flags)) < 0.2
    assert fitted.delay_shift == pytest.approx(0.5, abs=0.06)
    assert fitted.signal_delay == pytest.approx(0.1 + 0.2)
    assert fitted.comm_delay == pytest.approx(1 + 0.2 + 0.4 / 2, abs=0.08)


def test_a_slot_without_a_worker_counts_as_failing(tmp_path):
    run = read_run(write_run(tmp_path / "run", replace(PAPER, fail_prob=0), rounds=200))
    run = replace(run, rounds=[replace(line, absent=[line.number % 8]) for line in run.rounds])
    assert fit_delays(run).faults.fail_prob == pytest.approx(1 / 8, abs=0.01)


def test_workers_with_no_randomness(tmp_path):
    fit = fit_delays(read_run(write_run(tmp_path / "run", Faults(delay_shift=2), "uncoded")))

    assert (fit.faults.delay_shift, fit.faults.delay_rate, fit.faults.fail_prob) == (2, math.inf, 0)
    assert len(fit.notes) == 2


def test_under_pool_a_task_is_still_a_whole_shard(tmp_path):
    fitted = fit_delays(pool_run(tmp_path / "run", replace(PAPER, fail_prob=0), 200)).faults

    assert fitted.delay_shift == pytest.approx(0.5, abs=0.08)
    assert fitted.delay_rate == pytest.approx(0.5, rel=0.1)
    assert (fitted.signal_delay, fitted.fail_prob) == (pytest.approx(0.1), 0)


@pytest.mark.parametrize("other", [{"query": "hessian"}, {"workers": 4}])
def test_rounds_of_another_query_or_layout_are_left_out_and_that_is_said(tmp_path, other):
    run = read_run(write_run(tmp_path / "run", PAPER, rounds=60))
    slow = read_run(
        write_run(tmp_path / "slow", replace(PAPER, delay_shift=9), workers=other.get("workers", 8))
    )
    slow_rounds = [replace(line, query=other.get("query", "gradient")) for line in slow.rounds]
    mixed = fit_delays(replace(run, rounds=[*slow_rounds, *run.rounds]))

    assert mixed.faults == fit_delays(run).faults
    assert mixed.notes[0].startswith("60 of 100 rounds are alike")


def test_too_short_a_run(tmp_path):
    with pytest.raises(InputError, match="train for more rounds"):
        fit_delays(read_run(write_run(tmp_path / "run", PAPER, rounds=2)))
