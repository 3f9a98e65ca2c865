from dataclasses import replace

import pytest
from scipy import stats

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.records.rounds import Layout
from nestcore.records.run import read_run
from nestgrad.analysis.comparison import compare
from nestgrad.analysis.latency import EXACT_SCHEMES
from tests.nestgrad.analysis.simulated import PAPER, pool_run, write_run

NESTED = Layout("nested", 8, 3)


@pytest.mark.parametrize(("scheme", "trips"), list(zip(EXACT_SCHEMES, (1, 1, 2, 2), strict=True)))
def test_a_faithful_cluster_matches_once_its_overhead_is_measured(tmp_path, scheme, trips):
    result = compare(read_run(write_run(tmp_path / "run", PAPER, scheme, rounds=1000, trip_s=0.7)))

    assert result.overhead_s == pytest.approx(0.7 * trips)
    assert result.gap < 0.06
    assert result.unfinished == pytest.approx(result.theory.unfinished, abs=0.03)
    assert result.mean_s == pytest.approx(result.theory.mean, rel=0.04)


def test_pool_is_compared_with_a_simulation(tmp_path):
    result = compare(pool_run(tmp_path / "run", replace(PAPER, fail_prob=0), 60, trip_s=0.7))

    assert result.theory.simulated
    assert result.overhead_s == pytest.approx(0.7)
    assert result.gap < result.chance_gap


def test_a_resumed_run_is_compared_in_its_latest_layout_whose_delays_are_known(tmp_path):
    earlier = read_run(write_run(tmp_path / "earlier", replace(PAPER, delay_shift=9), "cover", 4, rounds=60))
    run = read_run(write_run(tmp_path / "run", PAPER))
    assert compare(replace(run, rounds=[*earlier.rounds, *run.rounds])) == compare(run)


def test_the_gap_is_the_kolmogorov_smirnov_statistic(tmp_path):
    result = compare(read_run(write_run(tmp_path / "run", replace(PAPER, fail_prob=0))))
    times = [line.latency_s for line in result.run.rounds]
    assert result.gap == pytest.approx(stats.kstest(times, result.theory.cdf).statistic)


def test_the_overhead_cannot_hide_a_wrong_stopping_rule(tmp_path):
    run = read_run(write_run(tmp_path / "run", replace(PAPER, signal_delay=0), "fixed", rounds=200))
    result = compare(
        replace(run, scheme="nested", rounds=[replace(line, layout=NESTED) for line in run.rounds])
    )

    assert result.overhead_s == pytest.approx(0, abs=1e-9)
    assert result.gap > 0.5


def test_retried_rounds_are_unfinished(tmp_path):
    run = read_run(write_run(tmp_path / "run", PAPER))
    result = compare(replace(run, rounds=[replace(line, retries=1) for line in run.rounds]))

    assert result.unfinished == 1
    assert result.gap == pytest.approx(1 - result.theory.unfinished)


@pytest.mark.parametrize("faults", [None, Faults(delay_shift=1), replace(PAPER, crash_prob=0.1)])
def test_runs_outside_the_theory_are_refused(tmp_path, faults):
    with pytest.raises(InputError, match="nestgrad report"):
        compare(replace(read_run(write_run(tmp_path / "run", PAPER)), faults=faults))
