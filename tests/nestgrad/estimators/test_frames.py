"""Frames and streams of polars, pyarrow and DuckDB, and how the columns of any frame are matched."""

import subprocess
import sys
import tracemalloc
from datetime import timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

from nestdata import limits
from nestgrad import CodedGLM, CodedLogisticRegression, CodedLogisticRegressionCV, InputError
from tests.nestdata.reading import load, saved

RANDOM, ROWS = np.random.default_rng(0), 90
FRAME = pl.DataFrame(
    {
        "x": [None, *RANDOM.normal(size=ROWS - 1)],
        "zone": pl.Series(RANDOM.choice(["10", "2", "7"], ROWS), dtype=pl.Categorical),
        "height": RANDOM.choice(["low", "high"], ROWS),
        "wait": [timedelta(seconds=int(each)) for each in RANDOM.integers(9, size=ROWS)],
        "y": RANDOM.poisson(2, ROWS),
    }
)
SOURCES = {
    "polars": lambda frame: frame,
    "lazy": pl.DataFrame.lazy,
    "table": pa.table,
    "dataset": lambda frame: pyarrow.dataset.dataset(pa.table(frame)),
    "reader": lambda frame: pa.table(frame).to_reader(20),
    "duckdb": lambda frame: duckdb.connect().from_arrow(pa.table(frame)),
    "pandas": pl.DataFrame.to_pandas,
}


@pytest.mark.parametrize("held", [2**26, 0], ids=["in memory", "on disk"])
@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_the_model_is_that_of_the_same_table_in_parquet(tmp_path, monkeypatch, cluster, source, held):
    monkeypatch.setattr(limits, "HELD_STREAM_BYTES", held)
    file = load(tmp_path, saved(FRAME.write_parquet), categorical=("y",))
    expected = CodedGLM("poisson", cluster=cluster).fit(file.features, FRAME["y"])
    model = CodedGLM("poisson", cluster=cluster).fit(source(FRAME), "y")
    assert model.coef_names_.tolist() == file.names
    assert model.coef_ == pytest.approx(expected.coef_, abs=1e-9)
    assert model.predict(source(FRAME[:, ::-1])) == pytest.approx(expected.predict(file.features))
    assert model.score(source(FRAME), "y") == pytest.approx(expected.score(file.features, FRAME["y"]))


def test_any_value_for_each_row_may_be_a_column_or_a_frame(cluster, monkeypatch):
    monkeypatch.setattr(limits, "HELD_STREAM_BYTES", 0)
    frame = FRAME.with_columns(w=pl.col("y") + 1, o=pl.col("y") / 9, y=pl.col("height").cast(pl.Categorical))
    frame, features = frame.drop("height"), frame.select("x", "zone", "wait")
    model = CodedLogisticRegressionCV(Cs=[1.0], cv=2, scoring="roc_auc", cluster=cluster)
    named = model.fit(SOURCES["reader"](frame), "y", "w", "o").predict_proba(SOURCES["reader"](frame), "o")
    scores = model.scores_
    model.fit(features, SOURCES["duckdb"](frame.select("y")), pa.table(frame)["w"], frame["o"])
    assert model.predict_proba(features, frame["o"]) == pytest.approx(named)
    assert (model.classes_.tolist(), model.scores_) == (["high", "low"], pytest.approx(scores))
    with pytest.raises(InputError, match="lacks 'label'"):
        model.fit(frame, "label")


def test_a_label_may_be_a_duration_or_a_decimal(cluster):
    frame, seconds = FRAME.select("x", "wait"), FRAME["wait"].dt.total_seconds()
    expected = CodedGLM(cluster=cluster).fit(frame.select("x"), seconds).coef_
    for each in (frame, frame.to_pandas(), frame.with_columns(wait=seconds.cast(pl.Decimal(5, 2)))):
        assert CodedGLM(cluster=cluster).fit(each, "wait").coef_ == pytest.approx(expected)


def test_a_stream_that_was_read_says_so(cluster):
    model = CodedGLM(cluster=cluster).fit(reader := SOURCES["reader"](FRAME), "y")
    with pytest.raises(InputError, match="only once"):
        model.predict(reader)


def test_a_stream_is_never_in_memory_as_a_whole(cluster, monkeypatch):
    monkeypatch.setattr(limits, "HELD_STREAM_BYTES", 2**20)
    monkeypatch.setattr("nestgrad.mainnode.loading.arrays._PIECE_VALUES", 2**16)
    names = [f"x{at}" for at in range(50)]
    batches = (pa.record_batch(list(RANDOM.normal(size=(50, 2000))), names) for _ in range(50))
    stream = pa.RecordBatchReader.from_batches(pa.schema(dict.fromkeys(names, pa.float64())), batches)
    tracemalloc.start()
    try:
        model = CodedGLM(cluster=cluster).fit(stream, "x0")
        assert model.converged_
        assert tracemalloc.get_traced_memory()[1] < 8 * 50 * 2000 * 50 / 2
    finally:
        tracemalloc.stop()


def test_a_model_of_an_array_takes_a_frame_by_position(cluster):
    X = RANDOM.normal(size=(ROWS, 2))
    model = CodedGLM(cluster=cluster).fit(X, FRAME["y"])
    assert model.predict(SOURCES["duckdb"](pl.DataFrame(X))) == pytest.approx(model.predict(X))
    with pytest.raises(InputError, match="missing values"):
        model.predict(FRAME.select("x", "y"))


@pytest.mark.parametrize("gaps_in_training", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_integer_names_are_matched_alike_with_and_without_gaps(cluster, gaps_in_training, gaps):
    frame = pd.DataFrame(RANDOM.normal(size=(ROWS, 3)))
    training, new = frame.copy(), frame.copy()
    training.iloc[0, 0], new.iloc[0, 0] = (np.nan if each else 0 for each in (gaps_in_training, gaps))
    model = CodedLogisticRegression(cluster=cluster).fit(training, frame[0] > 0)
    expected = model.decision_function(frame.to_numpy())[1:]
    with pytest.warns(UserWarning, match="matched by name"):
        assert model.decision_function(new[[2, 1, 0]])[1:] == pytest.approx(expected)
    assert model.decision_function(new.set_axis([5, 6, 7], axis=1))[1:] == pytest.approx(expected)


def test_pandas_is_not_needed():
    program = """
import sys
class Without:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Without())
import duckdb, nestgrad
rows = duckdb.sql("select range % 3 x, (range % 4)::text zone, (range % 5 > 2)::text y from range(60)")
model = nestgrad.CodedLogisticRegression(workers=1).fit(rows, "y")
print(*model.coef_names_, len(model.predict(rows)))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert result.stdout == "x zone=0 zone=1 zone=2 zone=3 60\n", result.stderr
