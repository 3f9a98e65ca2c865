import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from nestcore.errors import InputError
from nestcore.matrices import CodedMatrix
from nestgrad.mainnode.loading import arrays
from nestgrad.mainnode.loading.arrays import load_arrays
from tests.mainnode.loading.rig import table_of

RNG = np.random.default_rng(0)
X = np.c_[RNG.integers(-2, 3, (500, 2)), 2**20 + RNG.integers(0, 9, 500)].astype(float)
LABELS, WEIGHTS = RNG.integers(0, 2, 500), RNG.random(500)


@pytest.mark.parametrize(
    "convert", [np.array, np.asfortranarray, np.float32, np.int32, sparse.csr_array, sparse.coo_matrix]
)
def test_any_array_gives_the_same_dataset_however_it_is_cut(rig, monkeypatch, convert):
    with load_arrays(X, LABELS, 2, rig.server.data, WEIGHTS) as plain:
        monkeypatch.setattr(arrays, "_PIECE_VALUES", 400)
    with load_arrays(convert(X), LABELS, 2, rig.server.data, WEIGHTS) as dataset:
        np.testing.assert_array_equal(table_of(dataset.batches()), np.c_[X, LABELS, WEIGHTS])
    assert dataset.fingerprint == plain.fingerprint
    mean = np.average(X, axis=0, weights=WEIGHTS)
    np.testing.assert_allclose(dataset.moments.variance, np.average((X - mean) ** 2, axis=0, weights=WEIGHTS))


def test_codes_stay_codes(rig):
    coded = CodedMatrix.side_by_side(X, [np.arange(500) % 7], [7])
    with load_arrays(coded, LABELS, 2, rig.server.data) as dataset:
        assert dataset.size == 500 * (3 * 8 + 1 + 4)
        np.testing.assert_array_equal(table_of(dataset.batches()), np.c_[coded.toarray(), LABELS])


def test_no_second_copy_is_made_in_memory(rig, monkeypatch):
    monkeypatch.setattr(arrays, "_PIECE_VALUES", 2**15)
    large = np.ones((50_000, 80), np.float32)
    tracemalloc.start()
    try:
        with load_arrays(large, np.arange(50_000) % 2, 2, rig.server.data):
            assert tracemalloc.get_traced_memory()[1] < large.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("convert", [np.array, sparse.csr_array])
@pytest.mark.parametrize(("value", "expected"), [(np.nan, "NaN"), (-np.inf, "infinity"), (1e200, "rescale")])
def test_values_that_cannot_be_used(rig, convert, value, expected):
    bad = X.copy()
    bad[321, 1] = value
    with pytest.raises(InputError, match=expected), load_arrays(convert(bad), LABELS, 2, rig.server.data):
        pass


def test_rows_must_weigh_something(rig):
    with (
        pytest.raises(InputError, match="weight zero"),
        load_arrays(X, LABELS, 2, rig.server.data, 0 * WEIGHTS),
    ):
        pass


def test_a_worker_does_not_take_equal_numbers_of_another_type_for_those_it_holds(rig):
    keys = set()
    for features, classes in ((X, 2), (X, 0), (sparse.csr_array(X), 2)):
        with load_arrays(features, LABELS, classes, rig.server.data) as dataset:
            keys.add(dataset.chunks[0].key)
    assert len(keys) == 3
