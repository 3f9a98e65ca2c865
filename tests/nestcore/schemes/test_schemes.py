from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nestcore.schemes import make_scheme
from nestcore.schemes.ring import IllConditionedError


def decoded_error(scheme, pieces):
    """Encode as workers do, decode, and compare with the plain sum."""
    partials = np.random.default_rng(1).standard_normal((scheme.workers, 5)) + 1
    vector = 0
    for (slot, tasks), weight in scheme.decode(pieces).items():
        rows = scheme.coefficients(slot)
        row = rows[tasks - 1] if rows else np.ones(tasks)
        vector += weight * (row @ partials[scheme.shards_of(slot)[:tasks]])
    return np.linalg.norm(vector - partials.sum(axis=0)) / np.linalg.norm(partials.sum(axis=0))


def covers(done, slots):
    return len({(slot + k) % len(done) for slot in slots for k in range(done[slot])}) == len(done)


@st.composite
def progress(draw):
    workers = draw(st.integers(1, 9))
    tolerance = draw(st.integers(0, workers - 1))
    return tolerance, draw(st.lists(st.integers(0, tolerance + 1), min_size=workers, max_size=workers))


@pytest.mark.parametrize(("name", "limit"), [("nested", 1e-9), ("fixed", 1e-9), ("cover", 1e-13)])
def test_every_straggler_pattern_up_to_ten_workers(name, limit):
    declined = 0
    for n in range(1, 11):
        for tolerance in range(n):
            scheme = make_scheme(name, n, tolerance)
            for count in range(tolerance + 1):
                for stragglers in combinations(range(n), count):
                    plan = scheme.plan([0 if slot in stragglers else scheme.depth for slot in range(n)])
                    assert not plan.responders.keys() & set(stragglers)
                    try:
                        assert decoded_error(scheme, plan.responders.items()) <= limit
                    except IllConditionedError:  # the round then asks the same workers for plain sums
                        declined += 1
                        cover = make_scheme("cover", n, tolerance)
                        sums = cover.plan([plan.responders.get(slot, 0) for slot in range(n)]).responders
                        assert decoded_error(cover, sums.items()) <= limit
                    if name == "nested":
                        assert set(plan.responders.values()) == {count + 1}
    assert declined <= 10


@pytest.mark.parametrize(("workers", "tolerance"), [(33, 4), (256, 15), (256, 255)])
def test_cover_is_exact_in_large_clusters(workers, tolerance):
    scheme, rng = make_scheme("cover", workers, tolerance), np.random.default_rng(0)
    plans = [scheme.plan(rng.integers(0, tolerance + 2, workers).tolist()) for _ in range(20)]
    assert max(decoded_error(scheme, plan.responders.items()) for plan in plans if plan) <= 1e-13


@settings(max_examples=400)
@given(progress())
def test_cover_stops_at_the_first_moment_and_asks_the_fewest_workers(case):
    tolerance, done = case
    n = len(done)
    scheme = make_scheme("cover", n, tolerance)
    sizes = (k for k in range(1, n + 1) if any(covers(done, chosen) for chosen in combinations(range(n), k)))
    fewest, plan = next(sizes, None), scheme.plan(done)
    assert (plan and len(plan.responders)) == fewest
    if plan:
        assert all(0 < tasks <= done[slot] for slot, tasks in plan.responders.items())
        assert decoded_error(scheme, plan.responders.items()) <= 1e-13


@settings(max_examples=200)
@given(progress())
def test_nested_stops_at_the_smallest_layer_and_never_before_cover_or_after_fixed(case):
    tolerance, done = case
    n = len(done)
    cover, nested, fixed = (
        make_scheme(name, n, tolerance).plan(done) for name in ("cover", "nested", "fixed")
    )
    layers = [layer for layer in range(tolerance + 1) if sum(k > layer for k in done) >= n - layer]
    assert (nested and nested.others - 1) == (layers[0] if layers else None)
    assert bool(cover) >= bool(nested) >= bool(fixed)


def test_cover_tiles_the_ring_from_pieces_of_different_plans_and_never_overlaps():
    scheme = make_scheme("cover", 6, 2)
    assert scheme.decode([(0, 3), (2, 3), (4, 3)]) is None
    assert scheme.decode([(0, 3), (2, 3), (4, 3), (1, 1), (5, 2)]) == {(1, 1): 1, (2, 3): 1, (5, 2): 1}


def test_results_of_different_layers_are_not_mixed():
    assert make_scheme("nested", 4, 1).decode([(0, 1), (1, 1), (2, 2), (3, 2)]) is None


def test_uncoded_needs_everyone():
    scheme = make_scheme("uncoded", 3, 0)
    assert not scheme.can_finish({0, 1})
    assert decoded_error(scheme, [(0, 1), (1, 1), (2, 1)]) <= 1e-15
