from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

from nestcore.batch import Batch
from nestcore.errors import ProtocolError
from nestcore.moments import Moments

RNG = np.random.default_rng(0)
X = RNG.standard_normal((90, 4)) * (RNG.random((90, 4)) < 0.7) * [1, 1, 0, 1e-8] + [1e9, 0, 0, 0]
CLASSES = np.repeat(np.arange(3, dtype=np.int32), 30)


def gathered(batch, cuts=(0, 1, 40, 90)):
    """Each piece travels as an array, as from a worker."""
    total = Moments(4)
    for start, stop in pairwise(cuts):
        part = Moments(4)
        part.add(batch.between(start, stop))
        total.merge(Moments.from_array(part.to_array()))
    return total


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("weights", [None, RNG.random(90) * (np.arange(90) > 0)])
def test_pieces_merge_into_the_whole_and_survive_a_large_offset(layout, weights):
    moments = gathered(Batch(layout(X), CLASSES, weights))
    mean = np.average(X, axis=0, weights=weights)
    np.testing.assert_allclose(moments.mean, mean)
    np.testing.assert_allclose(moments.variance, np.average((X - mean) ** 2, axis=0, weights=weights), 1e-6)
    np.testing.assert_allclose(moments.class_weights, np.bincount(CLASSES, weights))
    assert moments.heaviest_weight == (1 if weights is None else weights.max())
    assert (moments.lowest <= X[1:].min(axis=0)).all()
    assert (moments.highest >= X[1:].max(axis=0)).all()
    assert moments.highest[1] == X[:, 1].max()


def test_quantities_and_offsets():
    labels, offsets = 1e9 + RNG.random(90), RNG.random(90)
    moments = gathered(Batch(X, labels, None, offsets))
    assert (moments.rows, moments.entries) == (90, 360)
    assert moments.label_mean == pytest.approx(labels.mean(), rel=1e-15)
    assert moments.label_variance == pytest.approx(labels.var(), rel=1e-5)
    assert moments.offset_mean == pytest.approx(offsets.mean())


def test_empty_columns_take_no_room():
    moments = Moments(100_000)
    moments.add(Batch(sparse.csr_array(([2.0], [7], [0, 1]), (1, 100_000)), CLASSES[:1]))
    assert len(moments.to_array()) < 20


def test_a_cut_array_is_refused():
    with pytest.raises(ProtocolError):
        Moments.from_array(gathered(Batch(X, CLASSES)).to_array()[:-1])
