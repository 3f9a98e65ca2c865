"""The queries that steer Newton's method, against the derivatives written out in full."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse, special

from nestcore.batch import Batch
from nestcore.errors import ProtocolError
from nestcore.losses import kernel
from nestcore.losses.basis import Basis
from nestcore.losses.kernel import theta_shape
from nestcore.messages import Assign, Chunk, Problem, Query
from nestcore.queries import abilities, task_for
from nestcore.queries.hessian import HessianSums, hessian_query

ROWS = 230


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(kernel, "BLOCK_BYTES", 1)


class Case:
    def __init__(self, classes, layout="dense", in_basis=False):
        rng, features = np.random.default_rng(classes), 100 if layout == "wide" else 5
        X = rng.standard_normal((ROWS, features)) * (rng.random((ROWS, features)) < 3 / features)
        labels, folds = rng.integers(0, classes, (2, ROWS)).astype(np.int32)
        weights, offsets = rng.random(ROWS), rng.standard_normal(ROWS) * (classes == 2)
        matrix = np.asfortranarray(X) if layout == "dense" else sparse.csr_array(X)
        self.batch, self.problem = Batch(matrix, labels, weights, offsets, folds), Problem(features, classes)
        self.theta = rng.standard_normal(theta_shape(features, classes))
        self.design, self.options, self.arrays = np.column_stack([X, np.ones(ROWS)]), {}, {}
        if in_basis:
            basis = Basis(np.array([1]), np.array([0.5]), np.array([0, 3]), rng.random((features + 1, 2)))
            self.design[:, 1] -= 0.5
            self.design[:, [0, 3]] = self.design @ basis.mixtures
            self.options, self.arrays, weights = (
                {"without_fold": 1},
                basis.to_arrays(),
                weights * (folds != 1),
            )
        scores, outputs = self.design @ self.theta + offsets[:, None], self.theta.shape[1]
        scores = np.hstack([0 * scores, scores]) if classes == 2 else scores
        shares = special.softmax(scores, axis=1)[:, -outputs:]
        slopes = (shares - np.eye(classes)[labels, -outputs:]) * weights[:, None]
        loss = -weights @ special.log_softmax(scores, axis=1)[np.arange(ROWS), labels]
        self.gradient, self.counted = np.append(self.design.T @ slopes, loss), weights > 0
        self.second = weights[:, None, None] * shares[:, :, None] * (np.eye(outputs) - shares[:, None, :])
        hessian = np.einsum("ij,il,ikm->jklm", self.design, self.design, self.second, optimize=True)
        self.hessian = hessian.reshape(self.theta.size, -1)

    def steps(self, query, start=0, stop=ROWS):
        task = task_for(self.problem, [Chunk("", 0, first_row=start)], [self.batch.between(start, stop)])
        query = Query(query.kind, query.size, query.options | self.options, query.arrays | self.arrays)
        return list(task(Assign(1, self.theta, query=query)))

    def answer(self, query, cuts=(0, 77, ROWS)):
        return sum(self.steps(query, start, stop)[-1] for start, stop in pairwise(cuts))


@pytest.fixture(
    params=[(c, layout, b) for c in (2, 3) for layout in ("dense", "sparse", "wide") for b in (False, True)],
    ids=str,
)
def case(request):
    return Case(*request.param)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-11)


def test_the_gradient_in_a_basis(case):
    close(case.answer(Query("centred")), case.gradient)


def test_the_hessian(case):
    query = hessian_query(case.theta.shape)
    answer = case.answer(query)
    sums = HessianSums.from_answer(answer, case.theta.shape)
    assert len(answer) == query.size
    close(answer[: case.theta.size + 1], case.gradient)
    close(sums.matrix, case.hessian)
    close(sums.squares, case.counted @ case.design**2)


def test_the_diagonal(case):
    sums, squares = (case.answer(Query("diagonal", options={"power": power})) for power in (1, 2))
    close(sums, (case.design.T @ np.einsum("ikk->ik", case.second)).ravel())
    close(squares, np.diag(case.hessian))


def test_the_product_and_a_bound_on_the_largest_move(case):
    direction = np.random.default_rng(5).standard_normal(case.theta.shape)
    answer = case.answer(Query("product", arrays={"direction": direction.ravel()}))
    close(answer[:-1], case.hessian @ direction.ravel())
    changes = (case.design @ direction)[case.counted]
    largest = np.abs(changes).max() if changes.shape[1] == 1 else np.ptp(changes, axis=1).max()
    assert largest / 2 <= answer[-1] ** (1 / 8) <= 2.5 * largest


def test_a_sample_is_the_same_however_the_rows_are_shared_out():
    case = Case(2)
    query = hessian_query(case.theta.shape, sample=0.25)
    answer = case.answer(query)
    close(case.answer(query, (0, 1, 2, 150, 151, ROWS)), answer)
    close(answer[: case.theta.size + 1], case.gradient)
    assert abs(HessianSums.from_answer(answer, case.theta.shape).squares[-1] - ROWS / 4) < 3


def test_a_row_that_is_fitted_beyond_doubt_has_no_reach():
    batch, theta = Batch(np.array([[1e9], [2.0]]), np.array([1, 0], np.int32)), np.array([[1.0], [0.0]])
    *_, answer = task_for(Problem(1, 2), [], [batch])(Assign(1, theta, query=hessian_query(theta.shape)))
    sums = HessianSums.from_answer(answer, theta.shape)
    assert (sums.curved_squares.tolist(), sums.squares.tolist()) == ([4, 1], [1e18, 2])


def test_a_row_without_weight_adds_nothing_even_where_it_overflows():
    batch = Batch(np.array([[1e4], [0.0]]), np.array([1.0, 3.0]), np.array([0.0, 1.0]))
    theta = np.array([[1.0], [0.0]])
    query = hessian_query(theta.shape)
    *_, answer = task_for(Problem(1, 0, "poisson"), [], [batch])(Assign(1, theta, query=query))
    assert answer[:2].tolist() == [0, -2]
    assert np.isfinite(answer).all()


@pytest.mark.parametrize("kind", ["hessian", "diagonal", "product"])
def test_a_task_pauses_after_every_stride(kind):
    case = Case(2)
    *pauses, _ = case.steps(Query(kind, options={"power": 2}, arrays={"direction": case.theta}))
    assert pauses == [None] * 3
    assert f"query:{kind}" in abilities()


def test_an_unknown_query_is_the_peers_fault():
    with pytest.raises(ProtocolError, match="'third derivative'"):
        Case(2).steps(Query("third derivative"))
