"""`save` and `nestgrad.load`, against each other and against `nestgrad predict`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import nestgrad
from nestdata.model import load_model
from nestdata.new_rows import NewRows
from nestdata.options import DataOptions
from nestgrad import CodedGLM, CodedLogisticRegression
from tests.object_store import BUCKET, object_store  # noqa: F401
from tests.support import ROOT
from tests.support import nestgrad as command

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 2))
FRAME = pd.DataFrame({"x": X[:, 0], "offset": X[:, 1], "a": RANDOM.choice([*"pqr"], 300)})
FRAME = FRAME.assign(years=RANDOM.uniform(0.5, 1, 300), n=RANDOM.negative_binomial(2, 0.5, 300))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def predicted(path, data):
    model = load_model(path)
    rows = NewRows(str(data), model.encoding, DataOptions()).inputs()
    return np.vstack([model.predictions(each.features, each.offsets) for each in rows]).squeeze()


def test_a_model_of_the_command_line(tmp_path):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    options = ["--family", "negative-binomial", "--exposure", "years", "--offset", "offset", "--C", "inf"]
    options += ["--standard-errors", "--formula", "n ~ a * bs(x, df=3)", "--out", tmp_path / "run"]
    printed = command("train", tmp_path / "data.csv", *options).stdout
    model = nestgrad.load(tmp_path / "run")
    assert_allclose(model.predict(FRAME), predicted(tmp_path / "run", tmp_path / "data.csv"), rtol=1e-13)
    assert model.summary() in printed
    model.save(tmp_path / "copy.json")
    assert (tmp_path / "copy.json").read_bytes() == (tmp_path / "run/model.json").read_bytes()


def test_a_model_of_the_first_release():
    folder = ROOT / "tests/mainnode/run/format-1"
    model, frame = nestgrad.load(folder / "run"), pd.read_csv(folder / "data.csv")
    assert_allclose(model.predict_proba(frame), predicted(folder / "run", folder / "data.csv"), rtol=1e-13)


def test_an_offset_that_was_given_as_values_is_still_asked_for(tmp_path, cluster):
    features = FRAME[["x", "offset", "a"]]
    model = CodedGLM("poisson", hash="a", hash_bits=3, cluster=cluster).fit(
        features, FRAME.n, offset=FRAME.years
    )
    model.save(tmp_path)
    (named := features.assign(offset_=FRAME.years)).to_csv(tmp_path / "new.csv", index=False)
    expected, loaded = model.predict(features, offset=FRAME.years), nestgrad.load(tmp_path)
    assert_allclose(predicted(tmp_path, tmp_path / "new.csv"), expected, rtol=1e-13)
    assert_allclose(loaded.predict(named), expected, rtol=1e-13)
    assert (loaded.hash, loaded.hash_bits) == (["a"], 3)
    with pytest.warns(UserWarning, match="fitted with an offset"):
        loaded.predict(features)


@pytest.mark.parametrize(
    ("classes", "link"), [([False, True], "probit"), (["1", "2", "x"], None), ([-1.0, 1.0], None)]
)
@pytest.mark.parametrize(
    "kind", [np.asarray, sparse.csr_array, lambda X: pd.DataFrame(X, columns=["u", "v"])]
)
def test_classifiers_of_arrays(tmp_path, cluster, classes, link, kind):
    model = CodedLogisticRegression(link=link, cluster=cluster).fit(kind(X), np.resize(classes, 300))
    model.save(path := tmp_path / "model.json")
    loaded = nestgrad.load(path)
    assert_array_equal(loaded.predict(kind(X)), model.predict(kind(X)), strict=True)
    assert_allclose(loaded.predict_proba(kind(X)), model.predict_proba(kind(X)), rtol=1e-13)
    if kind is sparse.csr_array:
        sparse.save_npz(data := tmp_path / "new.npz", kind(X))
        assert_allclose(predicted(path, data), model.predict_proba(kind(X)), rtol=1e-13)
    else:
        np.save(data := tmp_path / "new.npy", np.array([X[0], [np.nan, np.nan]]))
        assert_allclose(predicted(path, data), model.predict_proba(kind(np.array([X[0], X.mean(axis=0)]))))


def test_a_url(cluster, monkeypatch, object_store):  # noqa: F811
    for name, value in object_store.variables.items():
        monkeypatch.setenv(name, value)
    model = CodedGLM(cluster=cluster).fit(X, FRAME.n)
    model.save(f"s3://{BUCKET}/run/")
    assert_array_equal(nestgrad.load(f"s3://{BUCKET}/run").predict(X), model.predict(X))
