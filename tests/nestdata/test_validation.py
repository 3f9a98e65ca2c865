import numpy as np
import pytest
from sklearn import metrics

from nestcore.batch import Batch
from nestdata import validation
from nestdata.encoding.features import Encoding, IndexedEncoding
from nestdata.encoding.labels import Classes
from nestdata.model import Model
from nestdata.validation import evaluate


def example(classes, rows, weighted=False, decimals=0):
    """Rounded features make tied scores."""
    random = np.random.default_rng(classes)
    outputs = 1 if classes == 2 else classes
    encoding = Encoding(IndexedEncoding(2, 1), Classes.of(list("abcd"[:classes]), literal=True), "label")
    model = Model(encoding, random.normal(size=(outputs, 2)), random.normal(size=outputs))
    features = random.normal(size=(rows, 2)).round(decimals)
    labels = (model.scores(features) + random.gumbel(size=(rows, classes))).argmax(axis=1).astype(np.int32)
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
    assert scores["log_loss"] == pytest.approx(model.scores(features)[0, 1])
