"""Formulas on files: the features that training gets, and those of new rows."""

import json

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nestcore.errors import InputError
from nestdata import limits
from nestdata.model import Model, load_model
from nestdata.new_rows import NewRows
from nestdata.options import DataOptions
from tests.nestdata.reading import as_parquet, dense, load, open_data, refusal, write


def table(rows=600, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": random.normal(size=rows), "z": random.uniform(1, 9, rows)})
    for name, levels in {
        "k": [1, 2, 4, 10],
        "a": [*"pqr"],
        "b": [*"uvwx"],
        "c": [*"mn"],
        "y": [0, 1],
    }.items():
        frame[name] = random.choice(levels, rows)
    return frame


FRAME = table()


def expanded(folder, formula, frame=FRAME, **options):
    loaded = load(folder, frame.to_csv(index=False), formula=formula, **{"is_penalised": False} | options)
    return pd.DataFrame(loaded.features, columns=loaded.names), loaded.data


def new_rows(folder, data, content):
    """Through a stored model."""
    encoding = data.encoding
    Model(encoding, np.ones((1, encoding.n_features)), np.zeros(1)).save(folder / "model.json")
    rows = NewRows(str(write(folder, content, "new")), load_model(folder).encoding, DataOptions())
    (inputs,) = rows.inputs()
    return dense(inputs.features), inputs.offsets, " ".join(map(str, rows.notes()))


@pytest.mark.parametrize(
    "terms",
    [
        "a * b * c",
        "a:b",
        "a:b:c + a",
        "0 + a:b + c",
        "x * a + bs(z, df=6) * b + x:z",
        "a:bs(z, df=4) + bs(x, df=3):bs(z, df=4)",
        "bs(x, knots=[-1, 0], degree=2, include_intercept=True) - 1",
        "bs(z, df=5, lower_bound=0, upper_bound=10) + bs(x, df=2, degree=0)",
        "cr(k, df=4) - 1",
        "cr(x, df=4, constraints='center')",
        "C(k) * a",
        "C(k) + k:x",
        "I(-x ** 2 / 3 - z) + np.log(z):a:c + np.sqrt(z) + np.exp(x)",
    ],
)
def test_the_features_and_their_names_are_those_of_statsmodels(tmp_path, terms):
    ours, data = expanded(tmp_path, f"y ~ {terms}")
    theirs = patsy.dmatrix(terms, FRAME, return_type="dataframe").drop(columns="Intercept", errors="ignore")
    assert sorted(ours) == sorted(theirs)
    assert_allclose(ours[theirs.columns], theirs, atol=1e-12)
    assert_array_equal(new_rows(tmp_path, data, FRAME.to_csv(index=False))[0], ours)


@pytest.mark.parametrize("terms", ["poly(z, 6)", "poly(x, 3, raw=True)"])
def test_polynomials_are_those_of_formulaic(tmp_path, terms):
    assert_allclose(expanded(tmp_path, terms)[0], formulaic.model_matrix(f"{terms} - 1", FRAME), atol=1e-12)


def test_natural_splines_span_those_of_patsy_and_go_on_straight(tmp_path):
    ours, data = expanded(tmp_path, "y ~ ns(z, df=4)")
    theirs = patsy.dmatrix("cr(z, df=5) - 1", FRAME)
    mix = np.linalg.lstsq(theirs, ours)[0]
    assert np.linalg.matrix_rank(np.column_stack([ours, np.ones(len(ours))])) == 5
    new = pd.DataFrame({"z": [-20, 0, 3, 5, 12, 40]})
    expected = patsy.build_design_matrices([theirs.design_info], new)[0] @ mix
    assert_allclose(new_rows(tmp_path, data, new.to_csv(index=False))[0], expected, atol=1e-10)


@pytest.mark.parametrize(
    ("term", "bins"),
    [
        ("cut(z, 4)", pd.cut(FRAME.z, 4)),
        ("qcut(log(z), 5)", pd.qcut(FRAME.z, 5)),
        ("cut(k, [1, 2, 4, inf])", pd.cut(FRAME.k, [1, 2, 4, np.inf], include_lowest=True)),
    ],
    ids=range(3),
)
def test_bins_are_those_of_pandas(tmp_path, term, bins):
    assert_array_equal(expanded(tmp_path, f"y ~ 0 + {term}")[0], pd.get_dummies(bins))


def test_with_a_penalty_every_level_has_a_feature(tmp_path):
    plain = load(tmp_path, FRAME[["a", "b", "x", "y"]].to_csv(index=False)).features
    assert_array_equal(expanded(tmp_path, "y ~ . - z - k - c", is_penalised=True)[0], plain)
    ours, _ = expanded(tmp_path, "y ~ a * b + poly(x, 2)", is_penalised=True)
    assert ours.shape[1] == 3 + 4 + 12 + 2
    assert_allclose((ours["poly(x, 2)[2]"] ** 2).mean(), 1)


def test_an_interaction_is_one_column_of_codes_for_the_combinations_that_occur(tmp_path):
    random = np.random.default_rng(0)
    columns = {name: random.integers(900, size=3000).astype(str) for name in "ab"} | {
        "y": np.arange(3000) % 2
    }
    pasted = {"ab": np.char.add(np.char.add(columns["a"], "-"), columns["b"]), "y": columns["y"]}
    crossed = open_data(tmp_path, as_parquet(columns), formula="y ~ C(a):C(b)")
    single = open_data(tmp_path, as_parquet(pasted), categorical=("ab",))
    assert crossed.n_features == single.n_features
    assert sum(b.matrix.nbytes for b in crossed.batches()) == sum(b.matrix.nbytes for b in single.batches())


def test_the_design_depends_on_neither_the_format_nor_the_order_nor_the_cut(tmp_path, monkeypatch):
    monkeypatch.setattr("nestdata.formulas.histogram.MOST_VALUES", 100)
    monkeypatch.setattr(limits, "PIECE_BYTES", 2000)
    formula = "y ~ bs(x, df=6) + poly(z, 3) + qcut(z, 3):a:b"
    sources = FRAME.to_csv(index=False), FRAME[::-1].to_parquet(index=False)
    text, columnar = (open_data(tmp_path, source, formula=formula) for source in sources)
    assert len(text.scan.files.pieces) > 5
    assert text.encoding.inputs.design.to_json() == columnar.encoding.inputs.design.to_json()


def test_knots_come_from_the_training_rows_that_have_weight(tmp_path):
    weighted = FRAME.assign(w=(FRAME.z < 5) * 1)
    ours, _ = expanded(tmp_path, "y ~ bs(z, df=5)", weighted, weight="w")
    assert_array_equal(ours[FRAME.z < 5], expanded(tmp_path, "y ~ bs(z, df=5)", FRAME[FRAME.z < 5])[0])
    ours, data = expanded(tmp_path, "y ~ z + qcut(z, 2) + offset(x)", validation_fraction=0.5)
    assert data.encoding.inputs.design.variables[0].edges == pytest.approx([ours.z.median()])
    offsets = np.concatenate([batch.offsets for batch in (*data.batches(), *data.validation_batches())])
    assert_allclose(np.sort(offsets), np.sort(FRAME.x))


def test_new_rows_that_training_never_saw(tmp_path):
    frame = FRAME[(FRAME.a != "q") | (FRAME.c != "m")]
    formula = "y ~ 0 + a:c + bs(z, df=3) + offset(log(k)) + offset(x)"
    ours, data = expanded(tmp_path, formula, frame, reference=(("c", "n"),), offset="x")
    content = f"a,c,z,k,x\nnew,new,99,1,1\nq,m,,2,0\np,n,{frame.z.max()},1,0\nr,m,{frame.z.mean()},1,0\n"
    features, offsets, notes = new_rows(tmp_path, data, content)
    assert_allclose(features[0], features[2])
    assert not features[1, :5].any()
    assert_allclose(features[1, 5:], features[3, 5:])
    assert_allclose(offsets, [2, np.log(2), 0, 0])
    assert "a[q]:c[m]" not in ours
    for note in (
        "as the reference",
        "nearer end was used in 1 row",
        "never saw in 1 row",
        "1 missing number",
    ):
        assert note in notes
    with pytest.raises(InputError, match=r"line 3: the formula's 'offset\(log\(k\)\)' needs log\(-1\)"):
        new_rows(tmp_path, data, "a,c,z,k,x\np,m,1,1,1\np,m,1,-1,1\n")


def test_columns_that_the_formula_leaves_out_may_hold_anything(tmp_path):
    columns = {"x": np.arange(99.0) ** 2, "y": np.arange(99) % 2, "nested": [[1]] * 99}
    columns["note"] = [f"text {k}" for k in range(99)]
    assert load(tmp_path, as_parquet(columns), formula="y ~ x").names == ["x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ log(age)", "line 3: the formula's 'log(age)' needs log(0)"),
        ("y ~ bs(1 / (age - 2), df=3)", "line 4: the formula's 'bs(1 / (age - 2), df=3)' needs 1 / 0"),
        ("y ~ I(exp(age * 200))", "needs exp(400), which is beyond"),
        ("y ~ offset(gap)", "line 2: the formula's 'offset(gap)' needs a number in 'gap'"),
        ("y ~ a + aeg", "at character 9 ('aeg'): "),
        ("yy ~ a", "before the ~"),
        ("y ~ a + y", "'y' is the label"),
        ("y ~ sqrt(a)", "line 2, column 'a': 'p' in a column of numbers"),
        ("y ~ 0", "neither a term nor an intercept"),
        ("y ~ empty", "'empty', where no training row has a value"),
        ("y ~ poly(age, 3)", "only 3 different values"),
        ("y ~ cut(age, [1, 2, 3])", "some fall in no bin"),
        ("y ~ bs(age, knots=[5])", "values from 0 to 2"),
        ("y ~ ns(age * 0, df=2)", "all are 0"),
    ],
)
def test_what_cannot_be_expanded_is_refused_with_its_place(tmp_path, formula, message):
    assert message in refusal(tmp_path, "y,age,a,gap,empty\n0,1,p,,\n1,0,q,1,\n0,2,p,1,\n", formula=formula)


def test_too_many_coefficients_are_refused_before_any_row_is_expanded(tmp_path, monkeypatch):
    monkeypatch.setattr("nestdata.intake.survey.SurveyPass.run", lambda *_: pytest.fail("rows were surveyed"))
    columns = {name: np.arange(1000) for name in "abc"} | {"y": np.arange(1000) % 2}
    message = refusal(tmp_path, as_parquet(columns), formula="y ~ C(a) * C(b) * C(c)")
    assert "1,000,000,000 of them in 'C(a):C(b):C(c)'" in message
    assert "is sparse" in refusal(tmp_path, "0 1:1\n1 2:1\n", formula="y ~ x")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('["log", "z"]', '["__import__", "os"]'),
        ('["log", "z"]', "\"__import__('os').getcwd()\""),
        ('["log", "z"]', '["log", "a"]'),
        ('"cells": [1, 2]', '"cells": [1, 3]'),
        ('"variables": [0]', '"variables": [-1]'),
        ('"origins": [', '"origins": [0.5, '),
    ],
)
def test_a_stored_formula_is_checked_and_never_run(tmp_path, old, new):
    encoding = expanded(tmp_path, "y ~ a + bs(log(z), df=4)")[1].encoding
    stored = json.dumps(Model(encoding, np.ones((1, 6)), np.zeros(1)).to_json())
    assert old in stored
    assert json.loads(stored)["format"] == 3
    with pytest.raises(InputError, match="is damaged"):
        load_model(write(tmp_path, stored.replace(old, new), "model.json"))
