"""The first release's estimators today, and today's models in the first release."""

import pickle
import subprocess

import numpy as np
import pytest
from sklearn.base import clone

from nestgrad import CodedLogisticRegression
from tests.support import nestgrad

PICKLING = """
import pickle, numpy, nestgrad
X = numpy.random.default_rng(0).normal(size=(30, 2))
model = nestgrad.CodedLogisticRegression(C=0.5, l1_ratio=1, workers=1).fit(X, X[:, 0] > 0)
sys.stdout.buffer.write(pickle.dumps((model, X, model.predict_proba(X))))
"""


def test_an_estimator_that_the_release_pickled_predicts_the_same(release):
    model, X, expected = pickle.loads(subprocess.check_output(release.python(PICKLING)))
    assert isinstance(model, CodedLogisticRegression)
    np.testing.assert_array_equal(model.predict_proba(X), expected)
    assert clone(model).get_params().items() >= {"C": 0.5, "penalty": "auto", "solver": "lbfgs"}.items()


@pytest.mark.parametrize(
    "options", [("--family", "poisson"), ("--offset", "z"), ("--standard-errors",)], ids=str
)
def test_the_release_refuses_a_model_that_it_would_predict_wrongly(release, tmp_path, options):
    (data := tmp_path / "data.csv").write_text("x,z,y\n1,2,0\n2,1,1\n3,1,0\n4,0.5,1\n")
    nestgrad("train", data, "--workers", 1, "--out", tmp_path / "run", *options)
    if options == ("--standard-errors",):
        assert (
            release.run("predict", tmp_path / "run", data).stdout
            == nestgrad("predict", tmp_path / "run", data).stdout
        )
    else:
        assert "has format 2" in release.run("predict", tmp_path / "run", data, expect=2).stderr
