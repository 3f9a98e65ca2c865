"""The reference against calculus, and then the workers' answer to every query against the reference."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, mean_tweedie_deviance

from nestcore import queries
from nestcore.batch import Batch
from nestcore.losses.basis import Basis
from nestcore.losses.families import FAMILIES, make_family
from nestcore.messages import GRADIENT, Assign, Problem, Query
from nestgrad.chaos.audit import relative_error
from nestgrad.chaos.optimum import descend
from nestgrad.chaos.reference import Reference
from nestgrad.chaos.terms import POWERS, Textbook

random = np.random.default_rng(0)
FEATURES, WEIGHTS = random.normal(size=(60, 3)), random.uniform(0.5, 2, 60)
FOLDS, CLUSTERS = (np.arange(60, dtype=np.int32) % count for count in (3, 7))
LOSSES = [(2, "logistic"), (4, "logistic"), *((0, family) for family in POWERS)]


def rows_for(classes, family, matrix=np.asarray, **columns):
    counts = np.arange(60.0) % 5 + (family == "gamma")
    batch = Batch(
        matrix(FEATURES), np.arange(60, dtype=np.int32) % classes if classes else counts, WEIGHTS, **columns
    )
    batches = [batch.between(0, 25), batch.between(25, 60)]
    return Reference(batches, 3, classes, Textbook(family)), batches, batch.labels


def differences(function, theta):
    steps = 1e-6 * np.eye(len(theta))
    return np.array([(function(theta + step) - function(theta - step)) / 2e-6 for step in steps])


@pytest.mark.parametrize(("classes", "family"), LOSSES)
def test_the_reference_is_scikit_learns_loss_and_its_derivatives(classes, family):
    reference, _, labels = rows_for(classes, family)

    def loss(flat):
        theta = flat.reshape(4, -1)
        scores = FEATURES @ theta[:-1] + theta[-1]
        if not classes:
            means = np.exp(scores) if POWERS[family] else scores
            mean = mean_tweedie_deviance(labels, means[:, 0], sample_weight=WEIGHTS, power=POWERS[family])
            return mean * WEIGHTS.sum() / 2
        odds = np.exp(np.hstack([np.zeros_like(scores), scores]) if classes == 2 else scores)
        return log_loss(labels, odds / odds.sum(1, keepdims=True), sample_weight=WEIGHTS, normalize=False)

    theta = np.random.default_rng(1).normal(size=reference.parameters) / 2
    gradient, _, hessian = reference.answer(theta, Query("hessian"))
    np.testing.assert_allclose(gradient.values, [*differences(loss, theta), loss(theta)], atol=1e-6)
    curvatures = differences(lambda at: reference.answer(at)[0].values[:-1], theta)
    np.testing.assert_allclose(hessian.values, curvatures[np.tril_indices(len(theta))], atol=1e-6)
    assert all(part.scale >= np.linalg.norm(part.values) for part in (gradient, hessian))


def every_query(shape):
    count, draw = math.prod(shape), np.random.default_rng(2).normal
    basis = Basis(np.array([0, 2]), np.array([0.5, -1.0]), np.array([1]), draw(size=(4, 1))).to_arrays()
    sets = {"training": np.array([[0.0, 1, 1], [1, 0, 1]]), "held_out": np.array([[1.0, 0, 0], [0, 1, 0]])}
    fits = {"thetas": draw(size=(2, count)) / 4, **sets, **basis}
    return [
        GRADIENT,
        Query("centred", 0, {"without_fold": 1}, basis),
        Query("hessian", 0, {"without_fold": [0, 2]}, basis),
        Query("sampled_hessian", 0, {"sample": 0.4}),
        Query("coarse", 0, {"width": 4, "without_fold": [1]}, basis),
        Query("coarse", 0, {"width": 3}, {"coarse": np.array([1.0, 0, 1])}),
        Query("diagonal", 0, {"power": 1}, basis),
        Query("diagonal", 0, {"power": 2}, basis),
        Query("product", 0, {}, {"direction": draw(size=count), **basis}),
        Query("folds", 0, {"fits": 2}, fits),
        Query("folds_hessian", 0, {"fits": 2, "sample": 1.0}, fits),
        Query("folds_hessian", 0, {"fits": 2, "sample": 0.5}, fits),
        Query("information", 0, {"design": False}),
        Query("information", 0, {"design": True}),
        Query("information", 0, {"design": False}, {"directions": draw(size=(count, 3))}),
        Query("information", 0, {"design": True}, {"directions": draw(size=(4, 2))}),
        Query("sandwich", 0, {"part": "meat"}, {"directions": draw(size=(count, 3))}),
        Query("clusters", 0, {"first": 2, "count": 4}),
        Query("clusters", 0, {"first": 0, "count": 3}, {"directions": draw(size=(count, 2))}),
        *[
            Query("sandwich", 0, {"part": "meat"}),
            Query("sandwich", 0, {"part": "bread"}),
            Query("sandwich", 0, {"part": "bread"}, {"directions": draw(size=(count, 3))}),
        ]
        * (shape[1] == 1),
    ]


@pytest.mark.parametrize("matrix", [np.asarray, csr_array])
@pytest.mark.parametrize(("classes", "family"), LOSSES)
def test_a_worker_answers_every_query_as_the_reference_does(classes, family, matrix):
    offsets = np.linspace(-0.5, 0.5, 60) if classes <= 2 else None
    reference, batches, _ = rows_for(classes, family, matrix, offsets=offsets, folds=FOLDS, clusters=CLUSTERS)
    task = queries.task_for(Problem(3, classes, family), [], batches)
    theta, asked = np.random.default_rng(3).normal(size=reference.shape) / 4, every_query(reference.shape)
    assert {query.kind for query in asked} == queries.QUERIES.keys() - {"parameter"}
    for query in asked:
        *_, answer = task(Assign(1, theta, query=query))
        expected = reference.answer(theta, query)
        assert relative_error(answer, expected) < 1e-14, query
        for entry in (0, -1):
            wrong = answer.copy()
            wrong[entry] += 1e-6 * expected[entry].scale
            assert relative_error(wrong, expected) > 1e-7, query


@pytest.mark.parametrize(
    "options",
    [{"family": name, "link": link.name} for name, kind in FAMILIES.items() for link in kind.links]
    + [{"family": "tweedie", "power": 2.5}],
    ids=str,
)
def test_so_it_does_for_every_link(options):
    family = make_family(**options)
    labels = np.arange(60, dtype=np.int32) % 2 if family.has_classes else (np.arange(60) % 4) / 3
    labels = labels if family.accepts(labels).all() else labels + 0.1
    batch, classes = Batch(FEATURES, labels, WEIGHTS, clusters=CLUSTERS), 2 * family.has_classes
    reference = Reference([batch], 3, classes, Textbook(**family.to_json(), expected=family.fisher_scoring))
    task = queries.task_for(family.problem(3, classes), [], [batch])
    theta = np.array([[0.02], [-0.03], [0.01], [family.link.predictor(0.4)]])
    asked = [query for query in every_query((4, 1)) if not query.arrays and "fold" not in str(query.options)]
    if family.free_parameter:
        asked += [Query(kind, 0, {"parameters": {"theta": 3.0}}) for kind in ("parameter", "hessian")]
    for query in asked:
        *_, answer = task(Assign(1, theta, query=query))
        assert relative_error(answer, reference.answer(theta, query)) < 1e-13, query


def test_the_scale_does_not_vanish_with_the_gradient():
    reference = Reference([Batch(np.array([[3.0], [3.0]]), np.array([0, 1], np.int32))], 1, 2)
    ((vector, scale),) = reference.answer(np.zeros(2))
    assert vector.tolist() == [0, 0, 2 * math.log(2)]
    assert scale == pytest.approx(math.hypot(3, 1, 2 * math.log(2)))


def test_the_reference_keeps_its_digits_at_extreme_scores():
    reference = Reference([Batch(np.array([[1.0]]), np.array([1], np.int32))], 1, 2)
    np.testing.assert_allclose(reference.answer(np.array([100.0, 0]))[0].values / math.exp(-100), [-1, -1, 1])
    assert reference.answer(np.array([-1e200, 0]))[0].values.tolist() == [-1, -1, 1e200]


def test_an_overflow_is_right_only_where_the_loss_overflows():
    reference, overflow = rows_for(0, "poisson")[0], np.full(5, math.inf)
    assert relative_error(overflow, reference.answer(np.full(4, 1e3))) == 0
    assert relative_error(overflow, reference.answer(np.ones(4))) == math.inf


@pytest.mark.parametrize("l1_ratio", [0, 0.7])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_descent_gains_nothing_at_the_optimum_and_finds_it_from_nearby(l1_ratio, fit_intercept):
    labels = (FEATURES[:, 0] + np.sin(np.arange(60)) > 0.5).astype(np.int32)
    batch = replace(rows_for(2, "logistic")[1][0], features=FEATURES + 1, labels=labels, weights=WEIGHTS)
    options = {
        "C": 0.3,
        "l1_ratio": l1_ratio,
        "fit_intercept": fit_intercept,
        "tol": 1e-12,
        "max_iter": 10**4,
    }
    model = LogisticRegression(solver="saga", random_state=0, **options).fit(batch.features, labels, WEIGHTS)
    problem = 1 / (0.3 * WEIGHTS.sum()), l1_ratio, fit_intercept
    reference, optimum = Reference([batch], 3, 2), np.vstack([model.coef_.T, model.intercept_])

    best, lowest = descend(reference, optimum, *problem)
    assert best - lowest < 1e-12
    worse, lowest = descend(reference, optimum * 1.01, *problem)
    assert worse - lowest > 1e-6
    assert lowest == pytest.approx(best, abs=1e-10)
