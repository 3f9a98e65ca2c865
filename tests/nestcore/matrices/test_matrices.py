"""Each kind of matrix against plain NumPy on the same entries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from nestcore.batch import Batch
from nestcore.chunks import decode_chunk, encode_segments, without_codes
from nestcore.errors import ProtocolError
from nestcore.matrices import CoarseSpace, CodedMatrix, Codes, design_matrix, stacked, symmetric
from nestcore.messages import Assign, Problem, Query
from nestcore.moments import Moments
from nestcore.queries import task_for
from nestcore.queries.hessian import hessian_query

ROWS, WIDTH = 700, 311


def table():
    """A coded matrix, and its entries written out one by one."""
    rng = np.random.default_rng(0)
    numbers, factors = rng.normal(size=(ROWS, 2)), rng.normal(size=ROWS)
    plain, gappy, scaled = rng.integers(0, 3, ROWS), rng.integers(-1, 302, ROWS), rng.integers(0, 4, ROWS)
    X = np.zeros((ROWS, WIDTH))
    for row in range(ROWS):
        X[row, [3, 310]], X[row, plain[row]], X[row, 306 + scaled[row]] = numbers[row], 1, factors[row]
        if gappy[row] >= 0:
            X[row, 4 + gappy[row]] = 1
    texts = (
        Codes.of(plain, range(3)),
        Codes.of(gappy, range(4, 306)),
        Codes.of(scaled, range(306, 310), factors),
    )
    return CodedMatrix(numbers, np.array([3, 310]), texts, WIDTH), X


CODED, X = table()
KINDS = {"dense": X, "sparse": csr_array(X), "coded": CODED}


@pytest.fixture(params=KINDS)
def matrix(request):
    return design_matrix(KINDS[request.param])


@pytest.mark.parametrize("outputs", [(), (3,)])
def test_products_and_squares(matrix, outputs):
    rng = np.random.default_rng(1)
    coef, values = rng.normal(size=(WIDTH, *outputs)), rng.normal(size=(*outputs, ROWS))
    assert_allclose(matrix.times(coef), (X @ coef).T, atol=1e-12)
    assert_allclose(matrix.features @ coef, X @ coef, atol=1e-12)
    products, squares = coef.copy(), coef.copy()
    matrix.add_product(values, products)
    matrix.add_squares(values, squares)
    assert_allclose(products, coef + X.T @ values.T, atol=1e-11)
    assert_allclose(squares, coef + (X**2).T @ values.T, atol=1e-11)


@pytest.mark.parametrize("outputs", [(), (3,)])
def test_columns_of_few_levels_are_summed_together_and_come_apart_again(outputs):
    rng, levels, rows = np.random.default_rng(4), [7, 2, 300, 1, 5, 3, 40], 9000
    codes = [rng.integers(0, count, rows) for count in levels]
    matrix = CodedMatrix.side_by_side(np.zeros((rows, 0)), codes, levels)
    X = np.hstack([np.eye(count)[column] for column, count in zip(codes, levels, strict=True)])
    coef, values = rng.normal(size=(sum(levels), *outputs)), rng.normal(size=(*outputs, rows))
    assert_allclose(matrix.times(coef), (X @ coef).T, atol=1e-12)
    matrix.add_product(values, total := np.zeros(coef.shape))
    assert_allclose(total, X.T @ values.T, atol=1e-10)


@pytest.mark.parametrize("is_coarse", [False, True])
def test_gram_matrix(matrix, is_coarse):
    rng = np.random.default_rng(2)
    weights, columns = rng.random(ROWS), rng.integers(-1, 7, WIDTH)
    columns[[3, 310]] = 2
    Z = np.c_[X @ (columns[:, None] == np.arange(7)) if is_coarse else X, np.ones(ROWS)]
    half = np.zeros((Z.shape[1], Z.shape[1]))
    for rows in slice(0, 100), slice(100, ROWS):
        matrix.take(rows).add_gram(weights[rows], half, CoarseSpace(columns, 7) if is_coarse else None)
    assert_allclose(symmetric(half), Z.T @ (Z * weights[:, None]), atol=1e-10)


def test_rows_and_columns(matrix):
    chosen, positions = np.array([5, 0, 699]), np.array([310, 1, 307])
    parts = [matrix.take(chosen), matrix.take(slice(690, 800))]
    assert_array_equal(stacked(parts).toarray(), np.r_[X[chosen], X[690:]])
    assert_array_equal(stacked([*parts, design_matrix(X[:2])]).toarray(), np.r_[X[chosen], X[690:], X[:2]])
    assert_array_equal(matrix.columns(positions), X[:, positions])
    expected = X.copy()
    expected[:, positions] -= 0.5
    changed = matrix.with_columns(positions, expected[:, positions])
    assert_array_equal(changed.toarray(), expected)
    assert_array_equal(changed.tocsr().toarray(), expected)
    assert_array_equal(changed.columns(positions), expected[:, positions])
    assert_array_equal(matrix.toarray(), X)


@pytest.mark.parametrize("classes", [2, 3])
def test_queries_give_the_same_answer_on_every_kind(classes):
    rng = np.random.default_rng(3)
    labels, weights = rng.integers(0, classes, ROWS).astype(np.int32), rng.integers(0, 3, ROWS) * 1.0
    theta = rng.normal(size=(WIDTH + 1, 1 if classes == 2 else 3))
    basis = {"centred": np.array([0.0, 3.0]), "centres": np.array([0.3, 1.0])}
    basis |= {"mixed": np.array([5.0]), "mixtures": rng.normal(size=WIDTH + 1)}
    sampled = hessian_query(theta.shape, 0.4)
    for query in (
        Query("centred", arrays=basis),
        Query("diagonal", theta.size, {"power": 2}, basis),
        hessian_query(theta.shape),
        Query(sampled.kind, sampled.size, sampled.options, basis),
    ):
        tasks = (task_for(Problem(WIDTH, classes), [], [Batch(x, labels, weights)]) for x in KINDS.values())
        dense, *others = (list(task(Assign(0, theta, query=query)))[-1] for task in tasks)
        for answer in others:
            assert_allclose(answer, dense, atol=1e-9)


@pytest.mark.parametrize("weights", [None, np.arange(ROWS) % 3 * 1.0])
def test_moments_of_codes(weights):
    moments, batch = Moments(WIDTH), Batch(CODED, np.zeros(ROWS, np.int32), weights)
    moments.add(batch.between(0, 50))
    moments.add(batch.between(50, 99))
    moments.add(without_codes(batch.between(99, 200)))
    moments.add(batch.between(200, ROWS))
    mean = np.average(X, axis=0, weights=weights)
    assert_allclose(moments.mean, mean, atol=1e-14)
    assert_allclose(moments.variance, np.average((X - mean) ** 2, axis=0, weights=weights), atol=1e-14)
    assert_array_equal([moments.lowest, moments.highest], [X.min(axis=0), X.max(axis=0)])


@pytest.mark.parametrize("codes", [False, True])
def test_codes_travel_only_to_those_who_know_them(codes):
    content = b"".join(encode_segments(Batch(CODED, np.zeros(ROWS, np.int32)), 2, codes))
    (batch,) = decode_chunk(np.frombuffer(content, np.uint8), WIDTH, 2)
    assert isinstance(batch.features, CodedMatrix if codes else csr_array)
    assert_array_equal(batch.features.toarray(), X)


@pytest.mark.parametrize("features", [range(2), range(2, 5), range(-1, 2)])
def test_a_code_or_a_column_out_of_range_is_refused(features):
    matrix = CodedMatrix(np.zeros((1, 0)), np.arange(0), (Codes(np.array([2], np.uint8), features),), 4)
    content = b"".join(encode_segments(Batch(matrix, np.zeros(1, np.int32)), 2, codes=True))
    with pytest.raises(ProtocolError, match="out of range"):
        decode_chunk(np.frombuffer(content, np.uint8), 4, 2)
