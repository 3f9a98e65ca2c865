"""The paper, claim by claim, and the promised precision."""

from itertools import combinations

import numpy as np
import pytest

from nestcore.schemes import codes
from nestcore.schemes.codes import ComponentCode


def codes_up_to(workers):
    return [ComponentCode(n, layer, seed=0) for n in range(1, workers + 1) for layer in range(n)]


def test_definition_1_any_n_minus_sigma_rows_span_the_ones(monkeypatch):
    monkeypatch.setattr(codes, "error_limit", lambda workers: 1e-10)
    for code in codes_up_to(10):
        n, layer = code.workers, code.layer
        assert ((code.matrix != 0).sum(axis=1) == layer + 1).all()
        for responders in map(list, combinations(range(n), n - layer)):
            assert np.linalg.matrix_rank(code.matrix[responders]) == n - layer
            vector = code.decoding_vector(responders)
            assert not np.delete(vector, responders).any()
            assert np.abs(vector @ code.matrix - 1).max() <= 1e-10


def test_definition_2_each_row_extends_its_row_in_the_layer_below():
    for n in range(2, 11):
        supports = [ComponentCode(n, layer, seed=0).matrix != 0 for layer in range(n)]
        for layer in range(n - 1):
            assert (supports[layer] <= supports[layer + 1]).all()


def test_lemma_1_row_i_has_support_i_to_i_plus_sigma():
    for code in codes_up_to(6):
        for slot, row in enumerate(code.matrix):
            assert set(np.flatnonzero(row)) == {(slot + k) % code.workers for k in range(code.layer + 1)}


def test_a_code_depends_on_its_seed_alone():
    assert np.array_equal(ComponentCode(8, 3, seed=1).rows, ComponentCode(8, 3, seed=1).rows)
    assert not np.array_equal(ComponentCode(8, 3, seed=1).rows, ComponentCode(8, 3, seed=2).rows)


@pytest.mark.parametrize(
    ("workers", "layer"), [(11, 5), (32, 7), (32, 16), (32, 31), (100, 10), (256, 15), (256, 128)]
)
def test_large_codes_decode_precisely_or_decline(workers, layer):
    code, rng = ComponentCode(workers, layer, seed=0), np.random.default_rng(0)
    partials = rng.standard_normal((workers, 20))
    sent, total = code.matrix @ partials, partials.sum(axis=0)
    scattered = [rng.permutation(workers)[layer:] for _ in range(150)]
    neighbours = [(start + np.arange(workers - layer)) % workers for start in range(0, workers, 5)]
    vectors = [code.decoding_vector(set(responders)) for responders in scattered + neighbours]
    errors = [np.linalg.norm(v @ sent - total) / np.linalg.norm(total) for v in vectors if v is not None]
    assert max(errors) <= (1e-9 if workers <= 32 else 1e-7)
    assert len(errors) >= 0.95 * len(vectors)


def test_declines_rather_than_return_weights_that_are_off():
    code = ComponentCode(8, 3, seed=0)
    code.rows[0, 1] += 1e-6
    assert code.decoding_vector({0, 1, 2, 3, 4}) is None
