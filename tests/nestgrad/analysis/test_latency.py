"""The distributions, checked against the paper's own sums, enumeration, simulation and known values."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestgrad.analysis.latency import EXACT_SCHEMES, RoundTime, paper_faults
from tests.nestgrad.analysis.simulated import PAPER, responders

UNEVEN = Faults(delay_shift=0.3, delay_rate=1.3, comm_delay=0.2, signal_delay=0.15, fail_prob=0.12)


def erlang(faults, tasks, t, signals):
    """Equation (3), with its sum ending at u − 1."""
    x = faults.delay_rate * (t - faults.round_delay_s(signals) - tasks * faults.delay_shift)
    return 1 - sum(x**k / math.factorial(k) for k in range(tasks)) * math.exp(-x) if x > 0 else 0.0


def binomial(n, k, p):
    return math.comb(n, k) * p**k * (1 - p) ** (n - k)


def theorem_1(n, s, faults, t, as_printed=False):
    cdf = [1, *(erlang(faults, u, t, signals=True) for u in range(1, s + 2)), 0]

    def stuck(u, live, further):
        if u == 0:
            return (1 - cdf[1]) ** (live - further)
        limit = min(n - u, live - further) if as_printed else min(n - u, live) - further
        return sum(
            math.comb(live - further, i) * (cdf[u] - cdf[u + 1]) ** i * stuck(u - 1, live, further + i)
            for i in range(limit + 1)
        )

    return sum(
        binomial(n, failed, faults.fail_prob) * (1 - stuck(s + 1, n - failed, 0)) for failed in range(s + 1)
    )


@pytest.mark.parametrize(
    ("scheme", "workers", "tolerance", "t", "expected"),
    [
        ("uncoded", 8, 0, 6, 0.391078009),
        ("fixed", 8, 3, 10, 0.449529786),
        ("fixed", 8, 6, 14, 0.660786866),
        ("fixed", 128, 7, 30, 0.046259507),
        ("nested", 8, 2, 18, 0.990438221),
        ("nested", 8, 3, 8, 0.713704996),
        ("nested", 8, 6, 10, 0.889500426),
        ("nested", 128, 7, 30, 0.288182558),
        ("cover", 8, 3, 4, 0.424284965),
        ("cover", 8, 6, 6, 0.862119506),
        ("cover", 128, 7, 8, 0.691324092),
    ],
)
def test_known_values_at_the_papers_setting(scheme, workers, tolerance, t, expected):
    assert RoundTime(scheme, workers, tolerance, paper_faults()).cdf(t) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("n", "s"), [(1, 0), (2, 1), (5, 2), (6, 5), (8, 3)])
@pytest.mark.parametrize(
    "faults", [PAPER, UNEVEN, Faults(delay_rate=2)], ids=["paper", "uneven", "corollary"]
)
def test_lemma_2_and_theorem_1_as_literal_sums(n, s, faults):
    for t in (0.4, 1, 2.5, 8, 30):
        lemma_2 = sum(
            binomial(n, failed, faults.fail_prob)
            * binomial(n - failed, done, erlang(faults, s + 1, t, False))
            for failed in range(s + 1)
            for done in range(n - s, n - failed + 1)
        )
        assert RoundTime("fixed", n, s, faults).cdf(t) == pytest.approx(lemma_2, abs=1e-12)
        assert RoundTime("nested", n, s, faults).cdf(t) == pytest.approx(
            theorem_1(n, s, faults, t), abs=1e-12
        )


def test_theorem_1_as_printed_is_wrong():
    assert theorem_1(8, 3, PAPER, 8, as_printed=True) == pytest.approx(0.085, abs=5e-4)


@pytest.mark.parametrize("scheme", EXACT_SCHEMES[1:])
@pytest.mark.parametrize(("n", "s"), [(1, 0), (3, 2), (4, 0), (5, 1), (5, 3)])
def test_against_every_possible_state_of_the_workers(scheme, n, s):
    for t in (1.2, 3, 1e3):
        alive = 1 - UNEVEN.fail_prob
        at_least = [1, *(alive * erlang(UNEVEN, u, t, scheme != "fixed") for u in range(1, s + 2)), 0]
        expected = sum(
            math.prod(at_least[tasks] - at_least[tasks + 1] for tasks in done)
            for done in itertools.product(range(s + 2), repeat=n)
            if responders(scheme, s, done)
        )
        assert RoundTime(scheme, n, s, UNEVEN).cdf(t) == pytest.approx(expected, abs=1e-12)


def simulate(scheme, n, s, faults, rounds):
    rng = np.random.default_rng(1)
    ends = np.cumsum(faults.delay_shift + rng.exponential(1 / faults.delay_rate, (rounds, n, s + 1)), axis=2)
    ends[rng.random((rounds, n)) < faults.fail_prob] = math.inf
    ends += faults.round_delay_s(scheme in ("nested", "cover"))
    if scheme == "cover":
        return np.min([np.roll(ends[:, :, task], task, axis=1) for task in range(s + 1)], axis=0).max(axis=1)
    ends.sort(axis=1)
    layers = range(s + 1) if scheme == "nested" else [s]
    return np.min([ends[:, n - 1 - layer, layer] for layer in layers], axis=0)


@pytest.mark.parametrize("scheme", EXACT_SCHEMES)
@pytest.mark.parametrize(("n", "s", "faults"), [(8, 3, PAPER), (14, 5, UNEVEN)])
def test_against_monte_carlo(scheme, n, s, faults):
    theory = RoundTime(scheme, n, s, faults)
    times = simulate(scheme, n, theory.tolerance, faults, rounds=50_000)
    finished = times[np.isfinite(times)]
    shares = np.array([0.05, 0.5, 0.95]) * (1 - theory.unfinished)

    assert [np.mean(times <= t) for t in theory.quantile(shares)] == pytest.approx(shares, abs=0.008)
    assert theory.mean == pytest.approx(finished.mean(), abs=4 * finished.std() / len(finished) ** 0.5)
    assert theory.unfinished == pytest.approx(np.isinf(times).mean(), abs=0.008)


@pytest.mark.parametrize("workers", [1, 8, 1024])
def test_uncoded_mean_is_a_harmonic_number_however_rarely_a_round_finishes(workers):
    expected = 0.5 + 2 * sum(1 / k for k in range(1, workers + 1))
    assert RoundTime("uncoded", workers, 0, PAPER).mean == pytest.approx(expected, rel=1e-8)
    for scheme in ("nested", "cover"):
        assert RoundTime(scheme, workers, 0, PAPER).mean == pytest.approx(expected + 0.1, rel=1e-8)


@pytest.mark.parametrize("rate", [math.inf, 1e7])
def test_with_little_or_no_randomness_each_failure_costs_one_more_task(rate):
    theory = RoundTime("nested", 8, 3, Faults(delay_shift=0.1, delay_rate=rate, fail_prob=0.2))
    weights = [binomial(8, failed, 0.2) for failed in range(4)]

    assert theory.mean == pytest.approx(np.average([0.1, 0.2, 0.3, 0.4], weights=weights), abs=2e-6)
    assert theory.quantile([0.1, 0.5, 0.99]) == pytest.approx([0.1, 0.2, math.inf], abs=2e-6)


def test_a_step_is_taken_at_its_own_time():
    theory = RoundTime("fixed", 4, 2, Faults(delay_shift=0.1))
    assert theory.cdf([-1, 0.2999, 0.3, math.inf]).tolist() == [0, 0, 1, 1]


def test_a_tiny_chance_of_not_finishing_keeps_its_digits():
    assert RoundTime("cover", 256, 15, PAPER).unfinished == pytest.approx(
        256 * 0.95 * 0.05**16, rel=1e-9, abs=0
    )
    assert RoundTime("nested", 8, 7, PAPER).unfinished == pytest.approx(0.05**8, rel=1e-9, abs=0)


@pytest.mark.parametrize("scheme", EXACT_SCHEMES)
def test_the_extremes_of_failure(scheme):
    doomed = RoundTime(scheme, 8, 3, replace(PAPER, fail_prob=1))
    assert (doomed.unfinished, doomed.mean, doomed.quantile(0.5), doomed.cdf(1e9)) == (
        1,
        math.inf,
        math.inf,
        0,
    )
    idle = RoundTime(scheme, 8, 3, Faults())
    assert (idle.unfinished, idle.mean, idle.quantile(0.5), idle.cdf(0)) == (0, 0, 0, pytest.approx(1))


@given(st.integers(2, 300), st.data(), st.floats(0, 2), st.floats(0.1, 50), st.floats(0, 0.6))
def test_cover_is_never_later_than_nested_nor_nested_than_fixed(workers, data, shift, rate, fail_prob):
    tolerance = data.draw(st.integers(0, min(workers - 1, 30)))
    faults = Faults(delay_shift=shift, delay_rate=rate, fail_prob=fail_prob)
    times = [*np.linspace(0, (tolerance + 8) * (shift + 1 / rate), 20), math.inf]
    theories = [RoundTime(scheme, workers, tolerance, faults) for scheme in ("fixed", "nested", "cover")]
    curves = np.array([one.cdf(times) for one in theories])

    assert np.diff(curves, axis=0).min() > -1e-11
    assert np.diff(curves, axis=1).min() > -1e-11
    assert curves[:, -1] == pytest.approx([1 - one.unfinished for one in theories], abs=1e-11)


@pytest.mark.parametrize("scheme", EXACT_SCHEMES[1:])
def test_means_at_many_tolerances_agree_with_one_at_a_time(scheme):
    together = RoundTime(scheme, 40, 30, PAPER).means([0, 4, 30])
    assert together == pytest.approx([RoundTime(scheme, 40, s, PAPER).mean for s in (0, 4, 30)], rel=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RoundTime("fast", 8, 3, PAPER), "--scheme must be one of"),
        (lambda: RoundTime("nested", 0, 0, PAPER), "--workers must be"),
        (lambda: RoundTime("nested", 8.5, 3, PAPER), "--workers must be"),
        (lambda: RoundTime("nested", 8, 8, PAPER), "from 0 to 7"),
        (lambda: RoundTime("nested", 8, 3, Faults(crash_prob=0.1)), "no restarts"),
        (lambda: RoundTime("nested", 8, 3, Faults(delay_rate=1e-320)), "too long"),
        (lambda: RoundTime("nested", 8, 3, PAPER).cdf([1, math.nan]), "not nan"),
        (lambda: RoundTime("nested", 8, 3, PAPER).quantile(99), "between 0 and 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()
