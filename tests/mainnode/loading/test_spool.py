import numpy as np
import pytest
from scipy import sparse

from nestcore.batch import Batch
from nestcore.chunks import decode_chunk
from nestcore.errors import InputError, RunError
from nestgrad.mainnode.loading.spool import spool

RNG = np.random.default_rng(0)
X = np.c_[RNG.standard_normal((50, 2)) * (RNG.random((50, 2)) < 0.3), 1e9 + RNG.random(50)]
LABELS, WEIGHTS = RNG.integers(0, 2, 50).astype(np.int32), RNG.random(50)


def spooled(folder, workers, step, features=X, rows=50, weights=WEIGHTS):
    folder = folder / str(len(list(folder.iterdir())))
    folder.mkdir()
    whole = Batch(features, LABELS, weights)
    return spool((whole.between(k, k + step) for k in range(0, 50, step)), rows, 3, 2, workers, folder)


@pytest.mark.parametrize("workers", [1, 7, 64])
def test_shards_hold_every_row_once_and_evenly(tmp_path, workers):
    dataset = spooled(tmp_path, workers, step=9)
    sizes = [sum(b.rows for b in decode_chunk(np.fromfile(file, np.uint8), 3, 2)) for file in dataset.files]
    assert max(sizes) - min(sizes) <= 1
    assert np.array_equal(np.vstack([batch.features for batch in dataset.batches()]), X)


@pytest.mark.parametrize("features", [X, sparse.csr_array(X)], ids=["dense", "sparse"])
def test_moments_are_weighted_and_survive_a_large_offset(tmp_path, features):
    moments = spooled(tmp_path, 3, 9, features).moments
    mean = np.average(X, axis=0, weights=WEIGHTS)
    np.testing.assert_allclose(moments.mean, mean)
    np.testing.assert_allclose(
        moments.variance, np.average((X - mean) ** 2, axis=0, weights=WEIGHTS), rtol=1e-5
    )


def test_the_fingerprint_follows_the_rows_and_not_the_batches(tmp_path):
    fingerprint = spooled(tmp_path, 3, 9).fingerprint
    assert spooled(tmp_path, 5, 50).fingerprint == fingerprint
    assert spooled(tmp_path, 3, 9, X + np.eye(50, 3)).fingerprint != fingerprint


@pytest.mark.parametrize("rows", [49, 51])
def test_data_that_changes_between_passes_is_noticed(tmp_path, rows):
    with pytest.raises(RunError, match="changed"):
        spooled(tmp_path, 3, 9, rows=rows)


def test_rows_must_weigh_something(tmp_path):
    with pytest.raises(InputError, match="weight zero"):
        spooled(tmp_path, 3, 9, weights=np.zeros(50))
