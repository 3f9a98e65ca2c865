import json

import numpy as np
import pytest
from sklearn import metrics
from sklearn.calibration import calibration_curve

from nestcore.batch import Batch
from nestcore.errors import ProtocolError
from nestdata import validation
from nestdata.encoding.features import Encoding, IndexedEncoding
from nestdata.encoding.labels import Classes, Quantity
from nestdata.model import Model
from nestdata.validation import Totals, evaluate


def example(classes, rows, weighted=False, decimals=0):
    """Rounded features make tied scores."""
    random = np.random.default_rng(classes)
    outputs = 1 if classes == 2 else classes
    encoding = Encoding(IndexedEncoding(2, 1), Classes.of(list("abcd"[:classes]), literal=True), "label")
    model = Model(encoding, random.normal(size=(outputs, 2)), random.normal(size=outputs))
    features = random.normal(size=(rows, 2)).round(decimals)
    labels = (
        (np.log(model.probabilities(features)) + random.gumbel(size=(rows, classes)))
        .argmax(axis=1)
        .astype(np.int32)
    )
    return model, Batch(features, labels, random.random(rows) if weighted else None)


def in_pieces(batch):
    return (batch.between(start, start + 97) for start in range(0, batch.rows, 97))


def expected_scores(model, batch):
    labels, weights, chances = batch.labels, batch.weights, model.probabilities(batch.features)
    ranked = chances[:, 1] if chances.shape[1] == 2 else chances
    return {
        "rows": batch.rows,
        "log_loss": metrics.log_loss(labels, chances, sample_weight=weights),
        "accuracy": metrics.accuracy_score(labels, chances.argmax(axis=1), sample_weight=weights),
        "auc": metrics.roc_auc_score(labels, ranked, sample_weight=weights, multi_class="ovr"),
    }


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("classes", [2, 4])
def test_scores_are_scikit_learns(classes, weighted):
    model, batch = example(classes, 500, weighted)
    assert evaluate(model, in_pieces(batch)) == pytest.approx(expected_scores(model, batch), rel=1e-12)


def test_auc_stays_close_when_scores_are_merged(monkeypatch):
    monkeypatch.setattr(validation, "EXACT_SCORES", 2**12)
    model, batch = example(2, 50_000, weighted=True, decimals=6)
    assert evaluate(model, in_pieces(batch)) == pytest.approx(expected_scores(model, batch), abs=1e-4)


@pytest.mark.parametrize("classes", [2, 3])
def test_auc_is_undefined_without_rows_of_every_class(classes):
    model, batch = example(classes, 50)
    scores = evaluate(model, [Batch(batch.features, np.maximum(batch.labels, 1))])
    assert scores["auc"] is None
    assert scores["log_loss"] > 0


def test_nothing_is_defined_without_rows():
    assert evaluate(example(2, 1)[0], []) == {"rows": 0, "log_loss": None, "accuracy": None, "auc": None}


def test_a_confident_mistake_has_a_finite_loss():
    model, _ = example(2, 1)
    features = 1e6 * model.coef
    scores = evaluate(model, [Batch(features, np.zeros(1, np.int32))])
    assert scores["log_loss"] == pytest.approx(model.scores(features)[0, 0])


def added_up(model, batch, rows, capacity):
    totals = Totals(model, capacity)
    for start in reversed(range(0, batch.rows, rows)):
        part = Totals(model, capacity).add([batch.between(start, start + rows)])
        totals.add_json(json.loads(json.dumps(part.to_json(), allow_nan=False)))
    return totals


@pytest.mark.parametrize("classes", [2, 4])
def test_totals_that_travelled_add_up_to_the_exact_scores(classes):
    model, batch = example(classes, 2000, weighted=True, decimals=1)
    totals = added_up(model, batch, 300, validation.SHARED_SCORES)
    assert totals.scores() == pytest.approx(expected_scores(model, batch), rel=1e-12)
    assert {curve["auc_error"] for curve in totals.curves()} == {0}


def test_merged_scores_do_not_depend_on_the_cut_and_state_their_error():
    model, batch = example(2, 20_000, weighted=True, decimals=6)
    curves = [added_up(model, batch, rows, 1024).curves()[0] for rows in (200, 7000, 20_000)]
    assert [curve["auc"] for curve in curves] == pytest.approx([curves[0]["auc"]] * 3, rel=1e-12)
    assert 0 < abs(curves[0]["auc"] - expected_scores(model, batch)["auc"]) < curves[0]["auc_error"] < 0.005


def test_totals_of_many_rows_take_few_bytes():
    model, batch = example(2, 400_000, decimals=9)
    assert len(json.dumps(Totals(model).add([batch]).to_json())) < 400_000


@pytest.mark.parametrize(
    "damage",
    [{"format": 2}, {"sums": [1]}, {"rankings": []}, {"rankings": [{"dropped_bits": 0, "groups": "AAAA"}]}],
)
def test_damaged_totals_are_refused(damage):
    model, batch = example(2, 10)
    with pytest.raises(ProtocolError, match="validation result"):
        Totals(model).add_json(Totals(model).add([batch]).to_json() | damage)


@pytest.mark.parametrize("decimals", [0, 6])
def test_the_roc_curve_is_short_and_lies_on_scikit_learns(decimals):
    model, batch = example(2, 5000, weighted=True, decimals=decimals)
    (curve,) = Totals(model).add([batch]).curves()
    scores = model.scores(batch.features)[:, 0]
    exact = metrics.roc_curve(batch.labels, scores, sample_weight=batch.weights, drop_intermediate=False)
    points = np.array(curve["roc"])
    assert (curve["class"], curve["roc"][0], curve["roc"][-1]) == ("b", [0, 0], [1, 1])
    assert len(points) <= 102
    assert np.abs(points[:, None] - np.transpose(exact[:2])).max(axis=2).min(axis=1).max() < 1e-5
    assert metrics.auc(*points.T) == pytest.approx(curve["auc"], abs=1e-3)


def test_the_calibration_curve_is_scikit_learns():
    model, batch = example(2, 5000, decimals=6)
    chances = model.probabilities(batch.features)[:, 1]
    observed, predicted = calibration_curve(batch.labels, chances, n_bins=10, strategy="quantile")
    (curve,) = Totals(model).add([batch]).curves()
    np.testing.assert_allclose(curve["calibration"], np.transpose([predicted, observed]))


def test_offsets_count_as_a_feature_with_coefficient_one():
    model, batch = example(2, 500, decimals=3)
    offsets = batch.features[:, 1] * model.coef[0, 1]
    moved = Batch(batch.features * [1, 0], batch.labels, offsets=offsets)
    assert evaluate(model, [moved]) == pytest.approx(expected_scores(model, batch))


def test_quantities_are_scored_by_their_mean_deviance():
    random = np.random.default_rng(0)
    encoding = Encoding(IndexedEncoding(2, 1), Quantity("poisson", 0, True), "claims")
    model = Model(encoding, np.array([[0.3, -0.5]]), np.array([1.0]), "poisson")
    features, weights, offsets = random.normal(size=(20_000, 2)), random.random(20_000), random.random(20_000)
    means = np.exp(features @ model.coef[0] + 1 + offsets)
    batch = Batch(features, random.poisson(means).astype(float), weights, offsets)
    totals = added_up(model, batch, 7000, validation.SHARED_SCORES)

    deviance = metrics.mean_poisson_deviance(batch.labels, means, sample_weight=weights)
    assert totals.scores() == pytest.approx({"rows": 20_000, "deviance": deviance}, rel=1e-12)
    predicted, observed = np.transpose(totals.curves()[0]["calibration"])
    assert observed == pytest.approx(predicted, rel=0.08)
    assert predicted.mean() == pytest.approx(np.average(means, weights=weights), rel=1e-3)
