from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from nestcore.batch import Batch
from nestcore.errors import ProtocolError
from nestcore.losses.families import make_family
from nestcore.losses.kernel import Kernel, theta_shape
from nestcore.messages import Query
from nestcore.queries import folds, hessian

TRAINING = np.array([[1.0, 1, 0], [0, 1, 0]])
HELD_OUT = np.array([[0.0, 0, 1], [1, 0, 0]])


def sums_of(kernel, thetas, sample=0):
    *_, answer = folds.answer(
        kernel, thetas[0], query := folds.folds_query(thetas, TRAINING, HELD_OUT, {}, sample)
    )
    assert len(answer) == query.size
    return folds.read_answer(answer, len(thetas))


@pytest.mark.parametrize("layout", [np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("classes", "rows", "features"), [(0, 50, 4), (2, 9000, 70), (3, 50, 4), (3, 20, 900)]
)
def test_each_fit_gets_the_sums_over_its_own_rows(layout, classes, rows, features):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(rows, features)) * (random.random((rows, features)) < min(0.5, 4 / features))
    labels = random.integers(classes, size=rows, dtype=np.int32) if classes else random.exponential(size=rows)
    offsets = None if classes > 2 else random.normal(size=rows)
    batch = Batch(
        layout(matrix), labels, random.random(rows), offsets, random.integers(3, size=rows, dtype=np.int32)
    )
    loss = None if classes else make_family("tweedie")
    thetas = random.normal(size=(2, *theta_shape(features, classes))) / 3
    for fit, sums in enumerate(sums_of(Kernel([batch], classes, loss), thetas)):
        training, held_out = (batch.where(members[fit][batch.folds] > 0) for members in (TRAINING, HELD_OUT))
        expected = Kernel([training], classes, loss).evaluate(thetas[fit])
        np.testing.assert_allclose(sums.answer, expected, rtol=1e-10, atol=1e-12)
        held_out_loss = Kernel([held_out], classes, loss).evaluate(thetas[fit])[-1]
        assert sums[1:] == pytest.approx((held_out_loss, training.weights.sum(), held_out.weights.sum()))


def test_a_row_that_overflows_spoils_only_the_sums_that_it_is_in():
    batch = Batch(np.array([[1.0], [2], [1e6]]), np.ones(3), folds=np.arange(3, dtype=np.int32))
    first, second = sums_of(Kernel([batch], 0, make_family("poisson")), np.ones((2, 2, 1)))
    assert np.isfinite([*first.answer, *second.answer, second.held_out_loss]).all()
    assert first.held_out_loss == np.inf
    with pytest.raises(ProtocolError):
        sums_of(Kernel([replace(batch, folds=None)], 0, make_family("poisson")), np.ones((2, 2, 1)))


@pytest.mark.parametrize("layout", [np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(("classes", "sample", "shortfall"), [(2, 0.4, 0.1), (2, 1, 0), (3, 0.4, 0)])
def test_each_fit_gets_its_own_hessian_or_a_close_lower_bound(layout, classes, sample, shortfall):
    random = np.random.default_rng(0)
    labels, cells = (random.integers(count, size=500, dtype=np.int32) for count in (classes, 3))
    kernel = Kernel(
        [Batch(layout(random.normal(size=(500, 3))), labels, random.random(500), None, cells)], classes
    )
    thetas = 0.5 + 0.02 * random.normal(size=(2, *theta_shape(3, classes)))
    for theta, sums, without in zip(thetas, sums_of(kernel, thetas, sample), ([2], [0, 2]), strict=True):
        *_, own = hessian.answer(kernel, theta, Query(options={"sample": sample, "without_fold": without}))
        np.testing.assert_allclose(sums.answer[: theta.size + 9], own[: theta.size + 9])
        shared, own = (
            hessian.HessianSums.from_answer(one, theta.shape).matrix + np.eye(theta.size)
            for one in (sums.answer, own)
        )
        ratios = np.linalg.eigvals(np.linalg.solve(own, shared))
        assert 1 - shortfall - 1e-12 < ratios.min() <= ratios.max() < 1 + 1e-12
