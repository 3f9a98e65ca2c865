"""One table, written by pandas and by pyarrow in every format, gives one encoding and the same rows."""

import json
from functools import partial

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import pytest

from nestcore.errors import InputError
from nestcore.notes import python_wording
from nestdata import limits
from nestdata.encoding.remarks import Remarks
from nestdata.formats.frame_part import from_pandas
from nestdata.frames import apply_encoding, encode_frame
from nestdata.new_rows import NewRows
from nestdata.options import DataOptions
from tests.nestdata.reading import dense, load

WORDS = ["plain", "two words", "a, b", 'say "hi"', "it's", "Köln", "東京", "a;b", "#1 pick", "x:y"]


def random_table(seed):
    random = np.random.default_rng(seed)
    rows = int(random.integers(30, 80))
    makers = [
        lambda: (random.normal(size=rows) * 10.0 ** random.integers(-2, 6)).round(4),
        lambda: pd.array(random.integers(-99, 99, rows), "Int64"),
        lambda: pd.array(random.random(rows) < 0.5, "boolean"),
        lambda: pd.array(random.choice(random.choice(WORDS, 3), rows), "str"),
        lambda: pd.Categorical(random.choice(WORDS[:4], rows)),
        lambda: pd.array(random.choice(["00501", "02134", "10001"], rows), "str"),
    ]
    kinds = [*random.permutation(len(makers)), *random.integers(0, len(makers), random.integers(0, 4))]
    frame = pd.DataFrame({f"field {at}": makers[kind]() for at, kind in enumerate(kinds)})
    frame = frame.mask(random.random(frame.shape) < random.choice([0, 0.1], len(kinds)))
    labels = [[0, 1], ["no", "yes"], [False, True], ["a", "b", "c"]][seed % 4]
    frame.insert(int(random.integers(len(kinds))), "label", np.resize(labels, rows))
    return frame.set_axis(random.permutation(rows) + 100)


def by_arrow(write):
    return lambda frame, path: write(pa.Table.from_pandas(frame, preserve_index=False), path)


def as_r(frame, path):
    def cell(value):
        if pd.isna(value):
            return "NA"
        return '"' + value.replace('"', '\\"') + '"' if isinstance(value, str) else str(value).upper()

    rows = [frame.columns, *([str(name), *row] for name, *row in frame.itertuples())]
    path.write_text("".join(" ".join(map(cell, row)) + "\n" for row in rows), "utf-8")


WRITERS = {
    **{f"csv{end}": pd.DataFrame.to_csv for end in ("", ".gz", ".bz2", ".xz", ".zip")},
    "tsv": partial(pd.DataFrame.to_csv, sep="\t", index=False),
    "european.csv": partial(pd.DataFrame.to_csv, sep=";", decimal=",", encoding="utf-8-sig"),
    "hive": partial(pd.DataFrame.to_csv, sep="\x01", na_rep="\\N", index=False),
    "txt": as_r,
    "parquet": partial(pd.DataFrame.to_parquet, row_group_size=20),
    "feather": pd.DataFrame.to_feather,
    "xlsx": pd.DataFrame.to_excel,
    "jsonl": partial(pd.DataFrame.to_json, orient="records", lines=True),
    "arrow.csv": by_arrow(pyarrow.csv.write_csv),
    "arrow.parquet": by_arrow(partial(pyarrow.parquet.write_table, compression="zstd", store_schema=False)),
    "arrow.feather": by_arrow(partial(pyarrow.feather.write_feather, chunksize=16)),
    "delta": by_arrow(lambda table, path: deltalake.write_deltalake(path, table)),
}


@pytest.mark.parametrize("seed", range(6))
def test_every_writer_gives_the_same_model(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(limits, "PIECE_BYTES", 1500)
    frame = random_table(seed)
    table, expected, _ = encode_frame(from_pandas(frame), DataOptions(drop=("label",)))
    expected, classes = dense(expected), sorted(set(frame.label))
    for name, write in WRITERS.items():
        write(frame, path := tmp_path / f"table.{name}")
        loaded = load(tmp_path, path)
        assert (loaded.names, loaded.classes) == (table.feature_names(), classes), name
        assert [classes[label] for label in loaded.labels] == frame.label.tolist(), name
        np.testing.assert_allclose(loaded.features, expected, rtol=1e-12, err_msg=name)
        # What was learnt from the first file reads this one alike.
        if name == "csv":
            stored = json.loads(json.dumps(loaded.data.encoding.to_json()))
            first = loaded.data.encoding.from_json(stored, loaded.classes)
        predicted = [dense(inputs.features) for inputs in NewRows(str(path), first, DataOptions()).inputs()]
        np.testing.assert_allclose(np.vstack(predicted), expected, rtol=1e-12, err_msg=name)


def test_a_frame_is_encoded_and_new_frames_are_matched_by_name():
    frame = pd.DataFrame(
        {
            "x": [1, np.nan, 3],
            "size": pd.Categorical([10, 2, None]),
            "band": pd.cut([1, 1, 9], [0, 5, 10]),
            "mixed": ["a", 1, None],
            "nothing": np.nan,
        }
    )
    table, matrix, _ = encode_frame(from_pandas(frame), DataOptions())
    assert table.feature_names() == [
        *("x", "size=", "size=2", "size=10", "band=(0, 5]", "band=(5, 10]", "mixed=", "mixed=1", "mixed=a")
    ]
    assert matrix.toarray()[1].tolist() == [2, 0, 1, 0, 1, 0, 0, 1, 0]
    new = pd.DataFrame({"mixed": ["new"], "band": ["(5, 10]"], "size": [10.0], "x": [None]})
    (matrix,) = apply_encoding(table, from_pandas(new), list(new), Remarks())
    assert matrix.toarray().tolist() == [[2, 0, 0, 1, 0, 1, 0, 0, 0]]
    with pytest.raises(InputError, match="lacks 'x'"):
        next(apply_encoding(table, from_pandas(new.iloc[:, :3]), list(new)[:3], Remarks()))


@pytest.mark.parametrize(
    ("cells", "formula", "expected"),
    [
        ([f"user {row}" for row in range(30)], None, "looks like an ID.*make it a category"),
        ([f"${row}.5" for row in range(30)] + ["€3"], "~ I(who)", "mixes numbers.*make it a category"),
        (
            [f"{row}.5" for row in range(30)] + ["unknown"],
            "~ I(who)",
            "replace it by None.*make it a category",
        ),
        ([f"{row}.5" for row in range(30)] + ["2,5"], "~ I(who)", "decimal mark.*convert the column"),
    ],
)
def test_advice_about_a_frame_names_no_option(cells, formula, expected):
    with python_wording(), pytest.raises(InputError, match=expected) as caught:
        encode_frame(from_pandas(pd.DataFrame({"who": cells})), DataOptions(formula=formula))
    assert "--" not in str(caught.value)
