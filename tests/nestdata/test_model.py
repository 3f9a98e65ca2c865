import json
import tracemalloc

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from nestcore.errors import InputError
from nestdata.model import Model, StandardErrors, load_model
from tests.nestdata.reading import load, write

TABLE = "x,city,y\n1,a,no\n,b,yes\n4,a,yes\n2,,no\n"


@pytest.mark.parametrize("content", [TABLE, TABLE + "9,b,maybe\n", "+1 1:2\n-1 3:1\n+1 2:1\n"])
def test_a_stored_model_gives_scikit_learns_probabilities(tmp_path, content):
    loaded = load(tmp_path, content)
    fitted = LogisticRegression().fit(loaded.features, loaded.labels)
    stored = Model(loaded.data.encoding, fitted.coef_, fitted.intercept_).to_json()
    assert (stored["format"], stored["classes"], stored["features"]) == (1, loaded.classes, loaded.names)
    write(tmp_path, json.dumps(stored, allow_nan=False), "model.json")
    model = load_model(tmp_path)
    assert model.encoding == loaded.data.encoding
    (batch,) = loaded.data.batches()
    np.testing.assert_allclose(model.probabilities(batch.features), fitted.predict_proba(loaded.features))


@pytest.fixture
def model(tmp_path):
    return Model(load(tmp_path, TABLE).data.encoding, np.ones((1, 4)), np.zeros(1))


def test_huge_scores_do_not_overflow(model):
    assert model.probabilities(np.array([[1e100, 0, 0, 0], [-1e100, 0, 0, 0]])).tolist() == [[0, 1], [1, 0]]


def complaint(path):
    with pytest.raises(InputError, match=str(path)) as caught:
        load_model(path)
    return str(caught.value)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"format": 4}, "upgrade nestgrad"),
        ({"family": "cauchy"}, "'family' or 'power' is not known"),
        ({"family": "poisson"}, "does not go with 2 classes"),
        ({"standard_errors": {"coef": [[1]], "intercept": [1]}}, "do not fit"),
        ({"format": "1"}, "not a nestgrad model"),
        ({"coef": [[1, 2]]}, "do not fit 2 classes and 4 features"),
        ({"coef": [[1, 2, 3, "x"]]}, "'coef' is not an array of numbers"),
        ({"intercept": [float("nan")]}, "not finite"),
        ({"classes": ["no", "no"]}, "all different"),
        ({"encoding": {}}, "'spellings' is missing"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(tmp_path, model, change, expected):
    assert expected in complaint(write(tmp_path, json.dumps(model.to_json() | change)))


@pytest.mark.parametrize(
    "junk", [None, -1, "text", [], [[]], {}, [{"name": []}], [{"name": "x", "levels": []}]]
)
def test_junk_in_the_encoding_is_refused(tmp_path, model, junk):
    for key in ("kind", "spellings", "header", "columns"):
        stored = model.to_json()
        stored["encoding"][key] = junk
        assert "is damaged" in complaint(write(tmp_path, json.dumps(stored)))


def test_other_files_are_not_models(tmp_path, model):
    assert "No such file" in complaint(tmp_path)
    assert "not a nestgrad model" in complaint(write(tmp_path, TABLE))
    assert "not a nestgrad model" in complaint(write(tmp_path, '{"format": 1, "converged": true}'))
    assert "damaged or not JSON" in complaint(write(tmp_path, json.dumps(model.to_json())[:-20]))


def test_standard_errors_are_stored_with_null_where_there_is_none(tmp_path, model):
    errors = StandardErrors(np.array([[0.5, np.nan, 2, 3]]), np.array([0.25]))
    Model(model.encoding, model.coef, model.intercept, standard_errors=errors).save(tmp_path / "model.json")
    stored = json.loads((tmp_path / "model.json").read_text())
    assert stored["format"] == 1
    assert stored["standard_errors"] == {"coef": [[0.5, None, 2, 3]], "intercept": [0.25]}
    np.testing.assert_array_equal(load_model(tmp_path).standard_errors.coef, errors.coef)


def test_a_wide_model_comes_back_exactly_and_is_read_in_little_memory(tmp_path):
    encoding = load(tmp_path, "0 1:2\n1 100000:1\n2 2:1\n").data.encoding
    coef = np.random.default_rng(0).normal(size=(3, 100_000))
    Model(encoding, coef, np.zeros(3)).save(path := tmp_path / "model.json")
    tracemalloc.start()
    try:
        np.testing.assert_array_equal(load_model(path).coef[:, ::7], coef[:, ::7])
        assert tracemalloc.get_traced_memory()[1] < 2.2 * path.stat().st_size
    finally:
        tracemalloc.stop()
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2))
    np.testing.assert_array_equal(load_model(path).coef, coef)
