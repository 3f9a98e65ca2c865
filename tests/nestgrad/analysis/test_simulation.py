import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.schemes.pool import Pool
from nestgrad.analysis.latency import EXACT_SCHEMES, RoundTime
from tests.nestgrad.analysis.simulated import PAPER


@pytest.fixture
def trace(tmp_path):
    def trace(*rows):
        (path := tmp_path / "trace.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return Faults(delay_trace=str(path))

    return trace


@pytest.mark.parametrize("scheme", EXACT_SCHEMES)
def test_the_simulation_agrees_with_the_formulas(scheme):
    exact = RoundTime(scheme, 8, 3, PAPER)
    simulated, times = replace(exact, simulated_rounds=20_000), np.linspace(0, 20, 41)
    assert simulated.simulated
    assert not exact.simulated
    np.testing.assert_allclose(simulated.cdf(times), exact.cdf(times), atol=0.012)
    np.testing.assert_allclose(
        simulated.quantile([0.1, 0.5, 0.9]), exact.quantile([0.1, 0.5, 0.9]), rtol=0.02
    )
    assert simulated.mean == pytest.approx(exact.mean, rel=0.01)


@pytest.mark.parametrize(("tolerance", "mean_s"), [(1, 2.99), (3, 2.26)])
def test_pool_at_the_papers_delays(tolerance, mean_s):
    """The expected means come from a simulation that shares no code with this one."""
    pool = RoundTime("pool", 8, tolerance, Faults(delay_shift=0.5, delay_rate=0.5))
    assert pool.simulated
    assert pool.mean == pytest.approx(mean_s, rel=0.05)
    assert pool.cdf(pool.quantile(0.5)) == pytest.approx(0.5)


@pytest.mark.parametrize(("tolerance", "fail_prob"), [(1, 0.05), (2, 0.001), (3, 0.05), (2, 0.5)])
def test_the_chance_that_pool_cannot_finish_is_that_of_every_set_of_failures(tolerance, fail_prob):
    pool = Pool(8, tolerance)
    expected = sum(
        (1 - fail_prob) ** size * fail_prob ** (8 - size)
        for size in range(9)
        for alive in itertools.combinations(range(8), size)
        if not pool.can_finish(alive)
    )
    found = RoundTime("pool", 8, tolerance, Faults(fail_prob=fail_prob)).unfinished
    assert found == pytest.approx(expected, rel=0.03)


def test_a_trace_is_replayed_row_by_row(trace):
    faults = trace([1, 1, 1, 1], [1, 1, 1, 9])
    rounds = {scheme: RoundTime(scheme, 4, 1, faults) for scheme in (*EXACT_SCHEMES, "pool")}
    times = {scheme: one.quantile([0.25, 0.75]).tolist() for scheme, one in rounds.items()}
    assert 1.25 <= times.pop("pool")[1] <= 1.5  # 4 shards at 3⅑ shards a second take 1.29 s
    assert times == {"uncoded": [1, 9], "fixed": [2, 2], "nested": [1, 2], "cover": [1, 2]}
    assert rounds["uncoded"].cdf([0.9, 1, 9]).tolist() == [0, 0.5, 1]


def test_a_trace_adds_to_the_other_delays_and_starts_over_for_more_workers(trace):
    faults = replace(trace([1, 3]), delay_shift=0.5, comm_delay=0.25, fail_prob=0.1)
    uncoded = RoundTime("uncoded", 5, 0, faults)
    assert (uncoded.mean, uncoded.unfinished) == pytest.approx((3.75, 1 - 0.9**5))
    assert uncoded.quantile([0.5, 0.6]).tolist() == [3.75, math.inf]


def test_a_trace_that_was_rewritten_is_read_again(trace):
    assert RoundTime("uncoded", 1, 0, trace([1])).mean == 1
    assert RoundTime("uncoded", 1, 0, trace([2])).mean == 2


def test_a_missing_trace_and_a_bad_number_of_rounds_are_refused(tmp_path):
    with pytest.raises(InputError, match="cannot read the delay trace"):
        RoundTime("nested", 8, 3, Faults(delay_trace=str(tmp_path / "none.csv")))
    for rounds in (0, 2.5, 10**9):
        with pytest.raises(InputError, match="--simulate must be"):
            RoundTime("pool", 8, 3, PAPER, rounds)
