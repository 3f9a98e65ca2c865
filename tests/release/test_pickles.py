"""What users pickled, with a release or today, loads and computes the same."""

import pickle
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import nestgrad

SCRIPT = f"import runpy; runpy.run_path({str(Path(__file__).with_name('pickled.py'))!r})"


@pytest.fixture(scope="module", params=["first_release", "second_release", "today"])
def pickles(request):
    is_today = request.param == "today"
    command = (
        [sys.executable, "-c", SCRIPT] if is_today else request.getfixturevalue(request.param).python(SCRIPT)
    )
    return pickle.loads(subprocess.check_output(command))


@pytest.mark.xdist_group("pickles")
def test_estimators_predict_the_same_and_can_be_fitted_again(pickles):
    estimators = pickle.loads(pickles["estimators"])
    for model, rows, expected in estimators:
        np.testing.assert_allclose(getattr(model, "predict_proba", model.predict)(rows), expected, rtol=1e-13)
        assert repr(clone(model)) == repr(model)
        assert len(model.coef_names_) == model.coef_.shape[-1]
        assert not model.standard_errors or "intercept" in model.summary()

    model, X, _ = estimators[0]
    assert model.get_params().items() >= {"C": 0.5, "penalty": "auto"}.items()
    with model.cluster:
        assert model.fit(X, X[:, 0] + X[:, 1] > 0).converged_


@pytest.mark.xdist_group("pickles")
def test_the_other_public_classes_load(pickles):
    (cluster, faults, round_time, *errors), probability, plan = pickle.loads(pickles["others"])
    assert (cluster.workers, cluster.is_local) == (1, True)
    assert faults == nestgrad.Faults(delay_shift=0.001, delay_rate=1000.0)
    assert round_time == nestgrad.RoundTime("nested", 4, 1, faults)
    assert round_time.cdf(0.004) == pytest.approx(probability)
    assert [(type(error).__name__, str(error)) for error in errors] == [
        (name, "cause") for name in ("NestgradError", "InputError", "RunError")
    ]
    assert asdict(plan)["best"]["nested"] == pytest.approx(asdict(nestgrad.plan(4, faults).best["nested"]))
