"""LIBSVM, Parquet, NumPy files, samples and folders, all recognised without an extension."""

import decimal
import gzip
import io
import os
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from sklearn import datasets

from nestdata.formats import parquet
from tests.nestdata.reading import as_parquet, load, refusal, saved, write

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 5)).round(3) * (RANDOM.random((40, 5)) < 0.7)
Y = np.arange(40) % 3


def as_libsvm(**options):
    return saved(lambda file: datasets.dump_svmlight_file(X, Y, file, **options))


def as_zip(*names):
    def save(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name in names:
                archive.writestr(name, "x,y\n")

    return saved(save)


COLUMNS = {f"x.{at}": X[:, at] for at in range(5)} | {"y": Y}
JOINED = np.column_stack([X, Y])
FORMATS = {
    "libsvm from 0": (as_libsvm(zero_based=True), {}),
    "libsvm from 1": (as_libsvm(zero_based=False), {}),
    "libsvm with comments and qid": (as_libsvm(comment="a, b; c", query_id=np.arange(40)), {}),
    "libsvm gzipped": (gzip.compress(as_libsvm().replace(b"\n", b" # note\r\n\r\n")), {}),
    "parquet": (as_parquet(COLUMNS, row_group_size=7), {}),
    "parquet of strings": (
        as_parquet({name: values.astype(str) for name, values in COLUMNS.items()}),
        {"numeric": tuple(COLUMNS)},
    ),
    "npy": (saved(np.save, JOINED), {"label": "-1"}),
    "npy by columns": (saved(np.save, np.asfortranarray(JOINED.astype(">f8"))), {"label": "6"}),
    "npy of records": (saved(np.save, np.rec.fromarrays(list(COLUMNS.values()), names=list(COLUMNS))), {}),
    "npy of strings": (saved(np.save, JOINED.astype(str)), {"label": "-1"}),
    "npz": (saved(np.savez, X=X, y=Y), {}),
    "npz unnamed and compressed": (saved(np.savez_compressed, X, Y[:, None]), {}),
    "npz with other names": (saved(np.savez, inputs=X, kind=Y), {"label": "kind"}),
    "savetxt": (saved(np.savetxt, JOINED), {"label": "-1"}),
    "savetxt with a header": (saved(np.savetxt, JOINED, header=" ".join(COLUMNS)), {}),
}


def assert_is_the_table(loaded):
    np.testing.assert_array_equal(loaded.features, X)
    np.testing.assert_array_equal(loaded.labels, Y)
    assert loaded.classes == [0, 1, 2]


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_rows(tmp_path, small_blocks, form):
    content, options = FORMATS[form]
    loaded = load(tmp_path, content, **options)
    assert_is_the_table(loaded)
    assert {batch.is_sparse for batch in loaded.data.batches()} == {form.startswith("libsvm")}


@pytest.mark.parametrize(
    "content", [saved(np.save, X), saved(scipy.sparse.save_npz, scipy.sparse.csr_array(X))]
)
def test_labels_may_come_in_a_file_of_their_own(tmp_path, small_blocks, content):
    assert "--labels-file" in refusal(tmp_path, content)
    labels = str(write(tmp_path, saved(np.save, Y), "labels"))
    assert_is_the_table(load(tmp_path, content, labels_file=labels))
    write(tmp_path, saved(np.save, Y[1:]), "labels")
    assert "one value for each row" in refusal(tmp_path, content, labels_file=labels)


@pytest.mark.parametrize("name", ["breast-cancer", "iris", "digits"])
def test_samples_are_scikit_learns(tmp_path, name):
    features, labels = getattr(datasets, "load_" + name.replace("-", "_"))(return_X_y=True)
    loaded = load(tmp_path, Path(f"sample:{name}"))
    np.testing.assert_array_equal(loaded.features, features)
    np.testing.assert_array_equal(loaded.labels, labels)


def test_libsvm_keeps_labels_as_written_and_rows_without_features(tmp_path):
    loaded = load(tmp_path, "+1 2:3\n-1\n1 3:1\n")
    assert (loaded.classes, loaded.data.encoding.labels.spellings) == ([-1, 1], ["-1", "+1"])
    assert loaded.features.tolist() == [[0, 3, 0], [0, 0, 0], [0, 0, 1]]
    assert load(tmp_path, "spam 1:1\nham 2:1\n").classes == ["ham", "spam"]


def test_the_index_base_can_be_given(tmp_path):
    assert load(tmp_path, "0 1:1\n1 2:1\n", index_base=0).names == ["0", "1", "2"]
    assert "line 2, index 0" in refusal(tmp_path, "0 1:1\n1 0:1\n", index_base=1)


def test_times_in_a_table_are_not_libsvm(tmp_path):
    assert load(tmp_path, "y\tat\n1\t12:30\n0\t13:45\n").names == ["at=12:30", "at=13:45"]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("1 99999999999:1", ": index '99999999999' is outside the limits"),
        ("1 2000000000:1", ": index '2000000000' is outside the limits"),
        ("1 -3:1", ": index '-3' is outside"),
        ("1 3:1 2:1", ": index 2 follows 3"),
        ("1 3:x", ": '3:x' is not index:value"),
        ("1 3:1 7", ": '7' is not index:value"),
        ("1 3: 4", ": '3:' is not index:value"),
        ("1 3:1:2", ": '3:1:2' is not index:value"),
        ("1 0x3:1", ": '0x3:1' is not index:value"),
        ("1 3:nan", ", index 3: nan is not finite"),
        ("2:1 3:1", ": the label is missing"),
        ("1,2 3:1", ": '1,2' is several labels"),
    ],
)
def test_a_bad_libsvm_row_is_found_by_its_line(tmp_path, small_blocks, row, expected):
    assert f"line 22{expected}" in refusal(tmp_path, "# rows\n" + "0 1:1\n1 2:1\n" * 10 + row)


@pytest.mark.parametrize(
    "content",
    [
        "1:2.5 2:7\n0:3 3:8\n",
        "1:2.5 qid:4 2:7\n0:3 qid:4 3:8\n",
        "+1:2.5\t2:7\n -1:3 3:8\n",
        "2:2.5 2:7\n1:3 3:8\n",
    ],
)
def test_libsvm_labels_may_carry_weights(tmp_path, content):
    loaded = load(tmp_path, content)
    assert (loaded.labels.tolist(), loaded.weights.tolist()) == ([1, 0], [2.5, 3])
    assert loaded.features.tolist() == [[0, 7, 0], [0, 0, 8]]
    assert "--no-label-weights" in loaded.description


def test_rows_without_labels_are_not_taken_for_weighted_ones(tmp_path):
    content = "1:0.5 4:7\n2:3 5:8\n"
    assert "or give --label-weights" in refusal(tmp_path, content)
    assert load(tmp_path, content + "1 4:1\n", label_weights=True).weights.tolist() == [0.5, 3, 1]
    assert "line 2, column 'weight': the weight is '-3'" in refusal(tmp_path, "1:1 2:1\n0:-3 2:1\n")


@pytest.mark.parametrize("seed", range(3))
def test_libsvm_is_parsed_as_scikit_learn_parses_it(tmp_path, seed):
    random = np.random.default_rng(seed)
    spellings = ["1", "-2.5", "+.5", "1e-3", "7.", "0", "1E+2", "0.1234567890123456789"]
    lines = []
    for row in range(200):
        indices = np.flatnonzero(random.random(30) < random.choice([0, 0.2]))
        gap = random.choice([" ", "  ", "\t"])
        pairs = [f"{'+' * (seed == 2)}{index}:{random.choice(spellings)}" for index in indices]
        lines.append(gap.join([str(row % 2), *pairs]) + random.choice(["", " ", " # a:b c", "\n"]))
    content = "\n".join(lines).encode()
    expected = datasets.load_svmlight_file(io.BytesIO(content))[0].toarray()
    np.testing.assert_array_equal(load(tmp_path, content, format="libsvm").features, expected)


def test_too_many_coefficients_are_refused(tmp_path):
    assert "48,000,003 coefficients" in refusal(tmp_path, "0 1:1\n1 2:1\n2 16000000:1\n")


def test_parquet_types(tmp_path):
    columns = {
        "count": pa.array([1, None, 3], pa.uint8()),
        "price": [decimal.Decimal("1.50"), decimal.Decimal("2.25"), None],
        "member": [True, None, False],
        "zone": pa.array(["10", "2", "10"]).dictionary_encode(),
        "city": pa.array(["b", None, ""], pa.large_string()),
        "nothing": pa.nulls(3),
        "tags": [[1], [], None],
        "__index_level_0__": [7, 8, 9],
        "y": [True, False, True],
    }
    assert "column 'tags': its type" in refusal(tmp_path, as_parquet(columns))
    loaded = load(tmp_path, as_parquet(columns), drop=("tags",))
    assert loaded.names == ["count", "price", "member", "zone=2", "zone=10", "city=", "city=b"]
    assert loaded.features.tolist() == [
        [1, 1.5, 1, 0, 1, 0, 1],
        [2, 2.25, 0.5, 1, 0, 1, 0],
        [3, 1.875, 0, 0, 1, 1, 0],
    ]
    assert loaded.classes == [False, True]


def test_wide_parquet_read_in_strips_is_the_same(tmp_path, small_blocks, monkeypatch):
    columns = {name: np.tile(values, 30) for name, values in COLUMNS.items()}
    columns["kind"] = pa.array(["a", None, "b"] * 400).dictionary_encode()
    content = as_parquet(columns, row_group_size=700)
    direct = load(tmp_path, content)
    monkeypatch.setattr(parquet, "MOST_OPEN_COLUMNS", 2)
    monkeypatch.setattr(parquet, "ROW_GROUP_BYTES", 0)
    in_strips = load(tmp_path, content)
    np.testing.assert_array_equal(in_strips.features, direct.features)
    np.testing.assert_array_equal(in_strips.labels, np.tile(Y, 30))


def test_long_row_groups_are_read_column_by_column(tmp_path):
    rows = np.arange(12_000)
    columns = {"a": rows / 2, "a.b": -rows, "kind": [f"k{row // 5000}" for row in rows], "y": rows % 2}
    loaded = load(tmp_path, as_parquet(columns, row_group_size=5000))
    np.testing.assert_array_equal(
        loaded.features, np.column_stack([rows / 2, -rows, np.eye(3)[rows // 5000]])
    )


def test_parts_are_joined_in_order_and_matched_by_name(tmp_path):
    files = {
        "part-1": "a,b,y\n1,2,no\n",
        "part-2": "Y;B;A\nyes;4,5;3\n",
        "part-3": "",
        "part-4": "a,b,y\n",
        "part-5": "5,6,no\n",
        "part-10": as_parquet({"a": [7], "b": [8], "y": ["yes"]}),
        "_SUCCESS": "done",
        ".part-1.crc": b"\0\1",
        "README.md": "The parts.",
    }
    for name, content in files.items():
        write(tmp_path / "parts", content, name)
    loaded = load(tmp_path, tmp_path / "parts")
    assert loaded.features.tolist() == [[1, 2], [3, 4.5], [5, 6], [7, 8]]
    assert loaded.labels.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("second", "expected"),
    [("a,y\n1,0\n", "lacks 'b'"), ("a,b,c,y\n1,2,3,0\n", "adds 'c'"), ("1 1:1\n", "is LIBSVM")],
)
def test_a_part_that_differs_is_named(tmp_path, second, expected):
    write(tmp_path, "a,b,y\n1,2,1\n", "parts/first")
    assert f"{write(tmp_path, second, 'parts/second')} {expected}" in refusal(tmp_path, tmp_path / "parts")


def test_libsvm_parts_share_one_index_base(tmp_path):
    write(tmp_path, "0 2:5\n", "parts/a")
    write(tmp_path, "1 0:7\n", "parts/b")
    assert load(tmp_path, tmp_path / "parts").features.tolist() == [[0, 0, 5], [7, 0, 0]]


def test_partition_folders_are_columns(tmp_path):
    pq.write_to_dataset(
        pa.table({"x": [1, 2], "city": ["a/b", None], "y": [0, 1]}), tmp_path / "set", ["y", "city"]
    )
    loaded = load(tmp_path, tmp_path / "set")
    assert loaded.names == ["x", "city=", "city=a/b"]
    assert loaded.features.tolist() == [[1, 0, 1], [2, 1, 0]]


def test_a_pipe_can_be_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["x,y\na,0\nb,1\n"], daemon=True).start()
    assert load(tmp_path, pipe).names == ["x=a", "x=b"]


UNUSABLE = {
    "is empty": b"",
    "has no rows": "x,y\n",
    "a web page": "\n<!DOCTYPE html>\n<html><body>Sign in, please</body></html>",
    "JSON": '[{"x": 1, "y": 0}]',
    "Git LFS pointer": "version https://git-lfs.github.com/spec/v1\nsize 12\n",
    "a workbook or document": as_zip("[Content_Types].xml"),
    "unpack it first": as_zip("data.csv", "test.csv"),
    "binary data": bytes(range(256)),
    "damaged or cut short": gzip.compress(b"x,y\n" + b"1,0\n2,1\n" * 99)[:-12],
    "not a whole Parquet file": as_parquet(COLUMNS)[:-9],
    "not a whole .npz": saved(np.savez, X=X, y=Y)[:-30],
    "cut short for an array": saved(np.save, X)[:-1],
    "not Unicode": saved(np.savez, X=np.array([[2**31]], np.uint32).view("U1"), y=[0]),
    "pickled": saved(np.save, np.array([[1, "a"]], object)),
    "rows × columns": saved(np.save, np.zeros((2, 2, 2))),
    "complex": saved(np.save, X.astype(complex)),
    "none is called X": saved(np.savez, a=X, b=X, y=Y),
    "tocsr": saved(scipy.sparse.save_npz, scipy.sparse.coo_array(X)),
    "row 2, column 1: inf": saved(np.savez, X=[[1.0], [np.inf]], y=[0, 1]),
    "row 2, column 'y': the label is missing": as_parquet({"x": [1, 2], "y": [1.0, np.nan]}),
    "not a valid CSR": saved(
        np.savez, format="csr", shape=[1, 2], data=[1], indices=[5], indptr=[0, 1], y=[0]
    ),
}


@pytest.mark.parametrize("expected", UNUSABLE)
def test_what_is_not_data_is_named(tmp_path, expected):
    message = refusal(tmp_path, UNUSABLE[expected])
    assert message.startswith(str(tmp_path / "data"))
    assert expected in message


def test_a_source_that_is_not_there(tmp_path):
    assert "absent.csv: no such file" in refusal(tmp_path, tmp_path / "absent.csv")
    assert "sample:iris" in refusal(tmp_path, Path("sample:irises"))
    (tmp_path / "parts").mkdir()
    assert "no data files" in refusal(tmp_path, tmp_path / "parts")


def test_a_table_is_read_without_the_slow_imports(tmp_path):
    write(tmp_path, "x,z,city,y\n1,NA,a,0\n,2,b,1\n", "parts/a")
    write(
        tmp_path, as_parquet({"x": [None, 1], "z": [1.0, 2.0], "city": ["a", None], "y": [0, 1]}), "parts/b"
    )
    script = """if True:
        import pathlib, sys
        from nestdata.options import DataOptions
        from nestdata.intake.training import open_training_data
        print([name for name in ("pyarrow", "pandas", "scipy", "sklearn") if name in sys.modules])
        list(open_training_data("parts", DataOptions(), pathlib.Path()).batches())
        print([name for name in ("pandas", "scipy", "sklearn") if name in sys.modules])
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "[]\n[]\n", done.stderr
