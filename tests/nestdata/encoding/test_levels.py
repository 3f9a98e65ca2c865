"""Levels from the file to their codes: spellings, declared orders, references and hashing."""

import json
import zlib

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.utils import murmurhash3_32

from nestcore.chunks import without_codes
from nestcore.errors import InputError
from nestcore.rows.checksum import checksum
from nestdata import limits
from nestdata.model import Model, load_model
from nestdata.new_rows import NewRows
from nestdata.options import DataOptions
from nestdata.spelling import read_amount, resembles_number, starting_like_numbers
from tests.nestdata.reading import as_parquet, load, open_data, refusal, saved, write


def csv(cells):
    return "c,y\n" + "".join(f"{cell},{row % 2}\n" for row, cell in enumerate(cells))


def matched(encoding, path):
    """The name of each new row's feature, or None."""
    (inputs,) = NewRows(str(path), encoding, DataOptions()).inputs()
    return [encoding.features[row.argmax()] if row.any() else None for row in inputs.features.toarray()]


def reference(data):
    (column,) = data.encoding.inputs.columns
    return column.levels[column.reference_code]


def test_equal_numbers_that_one_file_spells_apart_are_separate_levels(tmp_path):
    loaded = load(tmp_path, csv(["250", "250.0", "250.00", "7.0", "8.0", "8.00"]), categorical=("c",))
    assert loaded.names == ["c=7", "c=8.0", "c=8.00", "c=250", "c=250.0", "c=250.00"]
    assert loaded.features.argmax(axis=1).tolist() == [3, 4, 5, 0, 1, 2]
    assert "check 'c': '250', '250.0', '250.00' are equal numbers" in loaded.description
    new = write(tmp_path, csv(["250.00", "250.000", "7", "7.00", "8", "9"]), "new")
    assert matched(loaded.data.encoding, new) == ["c=250.00", "c=250", "c=7", "c=7", "c=8.0", None]


def test_files_that_each_spell_a_number_in_one_way_agree(tmp_path):
    write(tmp_path, csv(["1", "2"]), "parts/a.csv")
    write(tmp_path, csv(["2.0", "", "1.0"]), "parts/b.csv")
    loaded = load(tmp_path, tmp_path / "parts", categorical=("c",))
    assert loaded.names == ["c=", "c=1", "c=2"]
    assert loaded.features.argmax(axis=1).tolist() == [1, 2, 2, 0, 1]


CELLS, ORDER, LABELS = ["b", "a", None, "c", "a", "b"], ["unused", "c", "a", "b"], [0, 1] * 3
PANDAS = pd.DataFrame({"c": pd.Categorical(CELLS, ORDER), "y": LABELS})
POLARS = pl.DataFrame({"c": pl.Series(CELLS, dtype=pl.Enum(ORDER)), "y": LABELS})
DECLARED = {
    "pandas": lambda: saved(PANDAS.to_parquet, row_group_size=2),
    "feather": lambda: saved(PANDAS.to_feather),
    "polars": lambda: saved(POLARS.write_parquet, row_group_size=2),
    "polars arrow": lambda: saved(POLARS.write_ipc),
}


@pytest.mark.parametrize("writer", DECLARED)
def test_the_reference_is_the_first_declared_level_that_has_rows(tmp_path, writer):
    data = open_data(tmp_path, DECLARED[writer]())
    assert data.encoding.features == ["c=", "c=a", "c=b", "c=c"]
    assert data.encoding.inputs.declared_order == [0, 3, 1, 2]
    assert reference(data) == "c"


def test_the_order_in_which_a_dictionary_was_filled_declares_nothing(tmp_path):
    content = as_parquet({"c": pa.array(CELLS).dictionary_encode(), "y": LABELS})
    assert reference(open_data(tmp_path, content)) == "a"


@pytest.mark.parametrize(("given", "level"), [("b", "b"), ("", ""), ("2.0", "2"), ("TRUE", "True")])
def test_the_user_chooses_the_reference(tmp_path, given, level):
    content = csv(["a", "b", "", "2", "true"])
    assert reference(open_data(tmp_path, content, categorical=("c",), reference=(("C", given),))) == level


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": (("c", "z"),)}, "no training row has the level 'z' in column 'c'; its levels are 'a'"),
        ({"reference": (("x", "1"),)}, "'x' holds numbers, not levels; add --categorical x"),
        ({"reference": (("y", "1"),)}, "--reference: 'y' is no feature"),
        ({"reference": (("c", "a"), ("c", "b"))}, "'c' can have only one"),
        ({"reference": (("c", "a"),), "hash": ("c",)}, "'c' is hashed"),
        ({"hash": ("c",), "drop": ("c",)}, "--hash: 'c' is no feature"),
        ({"hash": ("x",), "numeric": ("x",)}, "--hash: 'x' is also --numeric"),
        ({"hash": ("nothing",)}, "has no column 'nothing'"),
        ({"hash": ("c",), "hash_bits": 40}, "--hash-bits must be from 1 to 23"),
    ],
)
def test_options_that_fit_no_level_are_refused(tmp_path, options, message):
    assert message in refusal(tmp_path, "x,c,y\n1,a,0\n2,b,1\n", **options)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_hashed_level_has_the_bucket_that_the_docs_give(tmp_path, kind):
    cells = ["user_17", "Zürich", "250.0", "250", "NA", None, "user_17", "x" * 99]
    content = (
        csv(cell or "" for cell in cells) if kind == "csv" else as_parquet({"c": cells, "y": [0, 1] * 4})
    )
    loaded = load(tmp_path, content, hash=("c",), hash_bits=9)
    levels = ["user_17", "Zürich", "250", "250", "", "", "user_17", "x" * 99]
    buckets = [murmurhash3_32(level, positive=True) % 2**9 for level in levels]
    assert_array_equal(loaded.features, np.eye(2**9)[buckets])

    Model(loaded.data.encoding, np.zeros((1, 2**9)), np.zeros(1)).save(tmp_path / "model.json")
    stored = json.loads((tmp_path / "model.json").read_text())
    assert (stored["format"], "features" in stored) == (3, False)
    assert stored["encoding"]["columns"] == [{"name": "c", "hash": "murmur3_x86_32", "bits": 9}]
    assert matched(load_model(tmp_path).encoding, tmp_path / "data") == [f"c#{bucket}" for bucket in buckets]


def test_too_many_levels_are_refused_with_the_advice_that_gets_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LEVELS", 30)
    content = csv(f"user {row}" for row in range(100))
    assert "give --hash c to train on it" in refusal(tmp_path, content)
    assert open_data(tmp_path, content, hash=("c",)).encoding.n_features == 2**20


@pytest.mark.parametrize("entry", [{"hash": "crc32", "bits": 1}, {"levels": ["a", "b"], "order": [1, 1]}])
def test_a_model_with_an_unknown_hash_or_a_wrong_order_is_refused(tmp_path, entry):
    stored = Model(open_data(tmp_path, csv("ab")).encoding, np.zeros((1, 2)), np.zeros(1)).to_json()
    stored["encoding"]["columns"] = [{"name": "c", **entry}]
    with pytest.raises(InputError, match="is damaged: a column's"):
        load_model(write(tmp_path, json.dumps(stored), "model.json"))


@pytest.mark.parametrize("options", [{"row_group_size": 70}, {"use_dictionary": False}, {}], ids=str)
def test_dictionaries_that_change_and_blocks_that_share_one_give_the_rows_of_csv(
    tmp_path, monkeypatch, options
):
    monkeypatch.setattr(limits, "BLOCK_CELLS", 64)
    rng = np.random.default_rng(0)
    cells = [f" level {number}" if number else None for number in rng.zipf(1.3, 500) % 90]
    ours = load(tmp_path, as_parquet({"c": cells, "y": [0, 1] * 250}, **options))
    expected = load(tmp_path, csv(cell or "" for cell in cells))
    assert ours.names == expected.names
    assert_array_equal(ours.features, expected.features)


@pytest.mark.parametrize(("levels", "is_sparse"), [(3, False), (40, True)])
def test_codes_have_the_checksum_of_the_rows_that_earlier_releases_hold(tmp_path, levels, is_sparse):
    cells = [f"l{zlib.crc32(bytes([row])) % levels}" for row in range(200)]
    columns = {"a": [-0.0, 0.0, 1.5, -2.0] * 50, "c": cells, "b": np.arange(200.0) ** 2, "y": [0, 1] * 100}
    (batch,) = open_data(tmp_path, as_parquet(columns)).batches()
    assert batch.features.nbytes == 200 * (8 + 1 + 8)
    assert without_codes(batch).is_sparse == is_sparse
    assert checksum([batch], 7) == checksum([without_codes(batch)], 7)
    assert checksum([batch.between(0, 2)], 7) == checksum([without_codes(batch).between(0, 2)], 7)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.lists(st.sampled_from([*"1.,-−+($€%)' =\"e", "USD", "R$", "CA$", "CHF", "Inf"]), max_size=5).map(
        "".join
    )
)
def test_the_sieve_lets_every_number_and_amount_through(text):
    assert starting_like_numbers([text]) or not (resembles_number(text) or read_amount(text, "."))
