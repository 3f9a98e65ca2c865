"""Reference levels, unseen levels and hashing, from a frame to the predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.utils import murmurhash3_32

from nestgrad import CodedGLM, CodedLogisticRegression, CodedLogisticRegressionCV, InputError
from tests.support import nestgrad, read_json

RNG = np.random.default_rng(0)
ZONES = pd.Categorical(RNG.choice(list("abc"), 300), list("cab"))
X = pd.DataFrame({"zone": ZONES, "kind": RNG.choice(["p", "q"], 300)})
COUNTS = RNG.poisson(np.exp(ZONES.codes / 2 + (X.kind == "q")))


def new(*zones):
    return pd.DataFrame({"zone": zones, "kind": "q"})


@pytest.mark.parametrize("options", [{}, {"solver": "lbfgs"}, {"standard_errors": True}], ids=str)
@pytest.mark.parametrize(("reference", "level"), [(None, "c"), ({"zone": "a"}, "a"), ("zone=b", "b")])
def test_without_a_penalty_levels_are_compared_with_the_reference(cluster, options, reference, level):
    model = CodedGLM("poisson", C=np.inf, reference=reference, cluster=cluster, **options)
    model.fit(X[["zone"]], COUNTS)
    logs = np.log(pd.Series(COUNTS).groupby(X.zone.astype(str)).mean())
    assert model.intercept_ == pytest.approx(logs[level], abs=1e-4)
    assert_allclose(model.coef_, logs - logs[level], atol=1e-4)
    with pytest.warns(UserWarning, match=f"predicted as the reference: 'zone' .*'z', as '{level}'"):
        assert model.predict(new("z")) == pytest.approx(np.exp(logs[level]), rel=1e-4)
    if model.standard_errors:
        rows = [(row["name"], row["note"]) for row in model.coef_table_["table"][1:]]
        assert rows == [(f"zone={zone}", "reference" if zone == level else None) for zone in "cab"]


def test_without_an_intercept_the_first_text_column_keeps_all_its_levels(cluster):
    plain, inferred = (
        CodedGLM("poisson", C=np.inf, fit_intercept=False, standard_errors=errors, cluster=cluster).fit(
            X, COUNTS
        )
        for errors in (False, True)
    )
    assert_allclose(plain.coef_, inferred.coef_, atol=1e-6)
    assert (plain.coef_ == 0).tolist() == [False, False, False, True, False]
    with pytest.warns(UserWarning, match="as the reference"):
        unseen, first = pickle.loads(pickle.dumps(plain)).predict(new("z", "c"))
    assert unseen == first


@pytest.mark.parametrize("standard_errors", [False, True])
def test_a_level_without_weight_is_as_good_as_unseen(cluster, standard_errors):
    model = CodedGLM("poisson", C=np.inf, standard_errors=standard_errors, cluster=cluster)
    kept = (X.zone != "c").to_numpy()
    expected = model.fit(X[kept], COUNTS[kept]).predict(new("a", "b", "a", "a"))
    model.fit(X, COUNTS, sample_weight=kept)
    with pytest.warns(UserWarning, match="'z', as 'a'"):
        assert_allclose(model.predict(new("a", "b", "c", "z")), expected, rtol=1e-5)
    with pytest.raises(InputError, match="level 'c' in column 'zone' has the weight 0"):
        model.set_params(reference={"zone": "c"}).fit(X, COUNTS, sample_weight=kept)


def test_with_a_penalty_an_unseen_level_adds_nothing_unless_a_reference_is_given(cluster):
    model = CodedGLM("poisson", cluster=cluster).fit(X, COUNTS)
    with pytest.warns(UserWarning, match="add nothing to the score: 'zone'"):
        assert model.predict(new("z")) == pytest.approx(np.exp(model.intercept_ + model.coef_[-1]))
    chosen = CodedGLM("poisson", reference={"zone": "b"}, cluster=cluster).fit(X, COUNTS)
    assert_allclose(chosen.coef_, model.coef_)
    with pytest.warns(UserWarning, match="as the reference"):
        assert chosen.predict(new("z")) == pytest.approx(model.predict(new("b")))


def test_a_hashed_column_gives_the_model_of_its_buckets(cluster):
    frame = pd.DataFrame({"user": np.arange(300) * 7, "x": np.sin(np.arange(300))})
    buckets = [murmurhash3_32(str(user), positive=True) % 16 for user in frame.user]
    features, y = np.c_[np.eye(16)[buckets], frame.x], COUNTS > 2
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, y)
    model = CodedLogisticRegression(hash="user", hash_bits=4, cluster=cluster).fit(frame, y)
    assert_allclose(model.predict_proba(frame), expected.predict_proba(features), atol=1e-5)
    assert model.coef_names_[[0, 16]].tolist() == ["user#0", "x"]
    with pytest.raises(InputError, match="X must be one"):
        model.fit(features, y)


def test_a_scorer_of_scikit_learn_scores_coded_rows(cluster):
    on_frame, on_array = (
        CodedLogisticRegressionCV(Cs=[0.01, 1], cv=2, scoring="neg_brier_score", cluster=cluster).fit(
            rows, COUNTS > 2
        )
        for rows in (X, pd.get_dummies(X).to_numpy(float))
    )
    assert_allclose(on_frame.scores_, on_array.scores_, atol=1e-5)


def test_the_command_stores_the_reference_and_changes_it_on_resuming(tmp_path):
    X[["zone"]].assign(y=COUNTS).to_parquet(tmp_path / "rows.parquet")
    new("z", "a", "b", "c").to_csv(tmp_path / "new.csv", index=False)
    job = "train", tmp_path / "rows.parquet", "--family", "poisson", "--C", "inf", "--out", tmp_path / "run"
    for options, position in (([], 2), (["--resume", "--reference", "zone=b"], 1)):
        nestgrad(*job, *options)
        assert read_json(tmp_path / "run" / "model.json")["coef"][0][position] == 0
        done = nestgrad("predict", tmp_path / "run", tmp_path / "new.csv")
        unseen, *seen = done.stdout.split()[1:]
        assert unseen == seen[position]
        assert "predicted as the reference" in done.stderr


def test_an_offset_alone_leaves_the_intercept_to_fit(tmp_path):
    offsets = np.sin(np.arange(300))
    pd.DataFrame({"y": COUNTS, "o": offsets}).to_csv(tmp_path / "rows.csv", index=False)
    job = "--offset", "o", "--family", "poisson", "--C", "inf", "--standard-errors", "--out", tmp_path / "run"
    nestgrad("train", tmp_path / "rows.csv", *job)
    (row,) = read_json(tmp_path / "run" / "summary.json")["standard_errors"]["table"]
    assert row["estimate"] == pytest.approx(np.log(COUNTS.sum() / np.exp(offsets).sum()), abs=1e-6)
    assert row["error"] == pytest.approx(COUNTS.sum() ** -0.5, rel=1e-6)
    means = np.array(nestgrad("predict", tmp_path / "run", tmp_path / "rows.csv").stdout.split()[1:], float)
    assert_allclose(means, np.exp(row["estimate"] + offsets))
