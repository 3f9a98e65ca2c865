import base64
import json
import math

import numpy as np
import pytest

from nestcore.batch import Batch
from nestgrad.chaos.audit import Audit, promised_error
from nestgrad.chaos.reference import Reference
from nestgrad.mainnode.settings import Settings


def test_the_limit_is_the_promise():
    jobs = Settings(32, 3), Settings(33, 3), Settings(64, 3, "cover"), Settings(64, 3, "pool")
    assert list(map(promised_error, jobs)) == [1e-9, 1e-7, 1e-13, 1e-13]


@pytest.fixture
def audit(tmp_path):
    """Audits rounds given as (number, a value for all of θ, a change to the right answer)."""
    reference = Reference([Batch(np.random.default_rng(0).normal(size=(60, 3)), np.arange(60) % 2)], 3, 2)

    def line(number, value, change=lambda vector: vector):
        theta = np.full(4, float(value))
        arrays = {"theta": theta, "decoded": change(reference.answer(theta)[0].values)}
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
        ((2, 0.1, lambda vector: vector[:-1]), "wrong gradient in round 2: off by inf"),
        ('{"format": 3}', "format 3, but this version reads up to format 2"),
        ('{"format": 1, "round": 2, "theta": "", "decoded": ""}', "cannot be checked against the data"),
        ("[]", "expected a JSON object"),
        ("torn", "not valid JSON"),
    ],
)
def test_a_round_that_cannot_be_checked_fails_the_audit(audit, line, message):
    assert message in audit((1, 0), line).failure
