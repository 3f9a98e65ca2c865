import base64
import json
import math

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.metrics import log_loss

from nestcore.batch import Batch
from nestgrad.chaos.audit import Audit, promised_error
from nestgrad.chaos.reference import Reference
from nestgrad.mainnode.settings import Settings

random = np.random.default_rng(0)
FEATURES, WEIGHTS = random.normal(size=(60, 3)), random.uniform(0.5, 2, 60)


def reference_for(classes, matrix=np.asarray):
    labels = np.arange(60, dtype=np.int32) % classes
    batch = Batch(matrix(FEATURES), labels, WEIGHTS)
    return Reference([batch.between(0, 25), batch.between(25, 60)], 3, classes), labels


@pytest.mark.parametrize("matrix", [np.asarray, csr_array])
@pytest.mark.parametrize("classes", [2, 4])
def test_the_reference_is_the_log_loss_and_its_derivative(classes, matrix):
    reference, labels = reference_for(classes, matrix)

    def loss(flat):
        theta = flat.reshape(4, -1)
        odds = np.exp(FEATURES @ theta[:-1] + theta[-1])
        odds = np.hstack([np.ones_like(odds), odds]) if classes == 2 else odds
        return log_loss(labels, odds / odds.sum(1, keepdims=True), sample_weight=WEIGHTS, normalize=False)

    theta = np.random.default_rng(1).normal(size=reference.parameters)
    slopes = [(loss(theta + step) - loss(theta - step)) / 2e-6 for step in 1e-6 * np.eye(len(theta))]
    vector, scale = reference.evaluate(theta)
    np.testing.assert_allclose(vector, [*slopes, loss(theta)], atol=1e-6)
    assert scale >= np.linalg.norm(vector)
    squares = np.average((FEATURES**2).sum(1) + 1, weights=WEIGHTS)
    assert reference.curvature_bound() == pytest.approx(squares / 2)


def test_the_scale_does_not_vanish_with_the_gradient():
    reference = Reference([Batch(np.array([[3.0], [3.0]]), np.array([0, 1], np.int32))], 1, 2)
    vector, scale = reference.evaluate(np.zeros(2))
    assert vector.tolist() == [0, 0, 2 * math.log(2)]
    assert scale == pytest.approx(math.hypot(3, 1, 2 * math.log(2)))


def test_the_reference_keeps_its_digits_at_extreme_scores():
    reference = Reference([Batch(np.array([[1.0]]), np.array([1], np.int32))], 1, 2)
    np.testing.assert_allclose(reference.evaluate(np.array([100.0, 0]))[0] / math.exp(-100), [-1, -1, 1])
    assert reference.evaluate(np.array([-1e200, 0]))[0].tolist() == [-1, -1, 1e200]


def test_the_limit_is_the_promise():
    jobs = Settings(32, 3), Settings(33, 3), Settings(64, 3, "cover")
    assert list(map(promised_error, jobs)) == [1e-9, 1e-7, 1e-13]


@pytest.fixture
def audit(tmp_path):
    """Audits rounds given as (number, a value for all of θ, a change to the right answer)."""
    reference, _ = reference_for(2)

    def line(number, value, change=lambda vector: vector):
        theta = np.full(4, float(value))
        arrays = {"theta": theta, "decoded": change(reference.evaluate(theta)[0])}
        texts = {key: base64.b64encode(array.tobytes()).decode() for key, array in arrays.items()}
        return json.dumps({"format": 1, "round": number, **texts})

    def audit(*rounds):
        path = tmp_path / "audit.jsonl"
        path.write_text("".join(f"{one if isinstance(one, str) else line(*one)}\n" for one in rounds))
        return Audit(path, reference, 1e-9).finish()

    return audit


def test_rounds_run_again_and_rounds_that_stand_still_are_counted(audit):
    findings = audit((1, 0), (2, 0.1), (2, 0.1), (3, 0.2), (4, 0.2))
    assert (findings.checked, findings.repeated, findings.unmoved, findings.failure) == (5, 1, 1, None)


@pytest.mark.parametrize("change", [1e-6, math.nan, math.inf])
@pytest.mark.parametrize("entry", [0, 3, 4], ids=["coefficient", "intercept", "loss"])
def test_one_wrong_entry_is_found(audit, entry, change):
    findings = audit(
        (1, 0), (2, 0.1, lambda vector: vector + np.where(np.arange(5) == entry, change, 0)), (3, 1)
    )
    assert (findings.wrong, findings.worst_round) == (1, 2)
    assert findings.failure.startswith("wrong gradient in round 2")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ((3, 0.1), "round 2 is missing"),
        ((2, 0.1, lambda vector: vector[:-1]), "does not have the data's 4 coefficients"),
        ('{"format": 2}', "format 2 is not 1"),
        ("[]", "is unusable"),
        ("torn", "is unusable"),
    ],
)
def test_a_round_that_cannot_be_checked_fails_the_audit(audit, line, message):
    assert message in audit((1, 0), line).failure
