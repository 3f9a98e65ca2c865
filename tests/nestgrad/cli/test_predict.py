"""`nestgrad predict`, and the data options that it shares with training."""

import csv
import io
import json

import click
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import logit

from nestcore.errors import InputError
from nestdata.model import Model
from nestdata.options import DataOptions, Quantity
from nestgrad.cli import predict
from nestgrad.cli.data_options import data_options, data_options_from
from tests.nestdata.reading import gather, load, refusal, write
from tests.support import nestgrad

TABLE = "id,x,city,y\n7,1,a,no\n8,3,b,yes\n"
LIBSVM = "-1 1:1\n+1 3:1\n"


@pytest.fixture(autouse=True)
def logs_left_to_pytest(monkeypatch, caplog):
    monkeypatch.setattr(predict, "configure_logs", lambda: None)
    monkeypatch.setattr(predict.logger, "handlers", [caplog.handler])


def store_model(folder, content, **options):
    """Its coefficients are 0.01, 0.1, 1, …, so a score shows which features a row had."""
    encoding = load(folder, content, **options).data.encoding
    coef = 10.0 ** np.arange(-2, encoding.n_features - 2)[None]
    write(folder, json.dumps(Model(encoding, coef, np.zeros(1)).to_json()), "model.json")


def run(folder, content, *arguments):
    arguments = [str(folder), str(write(folder, content, "new")), *arguments]
    result = CliRunner().invoke(predict.command, arguments, catch_exceptions=False)
    return list(csv.reader(io.StringIO(result.stdout)))


def scores(folder, content, *arguments):
    return [round(logit(float(row[2])), 6) for row in run(folder, content, *arguments)[1:]]


def test_the_command_reads_standard_input_and_writes_csv(tmp_path):
    store_model(tmp_path, TABLE, drop=("id",))
    done = nestgrad("predict", tmp_path / "model.json", "-", input="x,city\n-10,a\n0,b\n0,c\n")
    header, *rows = csv.reader(io.StringIO(done.stdout))
    assert header == ["prediction", "probability_no", "probability_yes"]
    assert [row[0] for row in rows] == ["no", "yes", "no"]
    assert rows[0][1:] == ["0.5", "0.5"]
    assert "unseen in training" in done.stderr
    refused = nestgrad("predict", tmp_path, "-", input="x,town\n1,a\n", expect=2)
    assert (refused.stdout, "lacks 'city'" in refused.stderr) == ("", True)


@pytest.mark.parametrize(
    "content",
    [
        "id,x,city,y\n1,5,a,no\n2,,b,no\n",
        "City;more;X\na;z;5,0\nb;z;NA\n",
        "x,city,y\n5,a,\n,b,a new class\n",
        "1,5,a,no\n2,,b,no\n",
        "5,a\n,b\n",
    ],
)
def test_columns_are_matched_by_name_or_else_by_position(tmp_path, content):
    store_model(tmp_path, TABLE, drop=("id",))
    assert scores(tmp_path, content) == [0.15, 1.02]


def test_a_model_trained_without_a_header_loses_no_row(tmp_path):
    store_model(tmp_path, "no,a,c\nyes,b,c\nno,a,c\n", label="1")
    assert scores(tmp_path, "b,c\n") == scores(tmp_path, "yes,b,c\n") == [1.1]


def test_what_differs_from_training_is_reported(tmp_path, caplog):
    store_model(tmp_path, TABLE, drop=("id",), missing=("none given",))
    assert scores(tmp_path, "x,city\nnone given,z\n  \n") == [0.02]
    for note in ("filled 1 missing number", "'city' (1, such as 'z')", "skipped 1 row without any value"):
        assert note in caplog.text


def test_a_single_column_keeps_its_missing_values_and_decimal_commas(tmp_path):
    store_model(tmp_path, "x,y\n1,0\n3,1\n")
    assert scores(tmp_path, 'x\n5\n""\n') == [0.05, 0.02]
    assert scores(tmp_path, "x\n1,5\n2,5\n", "--delimiter", ";") == [0.015, 0.025]
    for header in ("x", "the x"):
        with pytest.raises(InputError, match="--delimiter"):
            run(tmp_path, f"{header}\n1,5\n2,5\n")
    assert run(tmp_path, "x\n") == [["prediction", "probability_0", "probability_1"]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('x,city\n,\n5,a\n\n"",""\n , \n', [0.02, 0.15, 0.02, 0.02]),
        ("x,city\n,\n", [0.02]),
        (",\n5.5,a\n,\n", [0.02, 0.155, 0.02]),
        ('{}\n{"x": 5, "city": "a"}\n{"x": null}\n', [0.02, 0.15, 0.02]),
    ],
)
def test_a_row_without_any_value_gets_its_line(tmp_path, content, expected):
    store_model(tmp_path, TABLE, drop=("id",))
    assert scores(tmp_path, content) == expected


def test_in_a_single_column_an_empty_line_is_a_row(tmp_path):
    store_model(tmp_path, "x,y\n1,0\n3,1\n")
    assert scores(tmp_path, "x\n\n5.5\n\n7\n") == [0.02, 0.055, 0.02, 0.07]
    with pytest.raises(InputError, match="line 4, column 'x'"):
        run(tmp_path, "x\n1\n\nmany\n")


def test_ids_are_carried_along_as_text(tmp_path):
    store_model(tmp_path, TABLE, drop=("id",))
    rows = run(tmp_path, 'x,ID,city\n1.50,007,a\n2,"=1,2",b\n,,\n', "--id", "id,x")
    assert [row[:3] for row in rows] == [
        ["id", "x", "prediction"],
        ["007", "1.50", "yes"],
        ["'=1,2", "2", "yes"],
        ["", "", "yes"],
    ]
    assert run(tmp_path, "9,1,a,no\n", "--id", "id")[1][0] == "9"
    with pytest.raises(InputError, match=r"--id: .* has no column 'key'"):
        run(tmp_path, TABLE, "--id", "key")


R_FILE = '"","city","y"\n"1","a",0\n"2",NA,1\n'


@pytest.mark.parametrize("training", [R_FILE, "city,y\na,0\n,1\n"])
@pytest.mark.parametrize("content", [R_FILE, "city,y\na,0\n,1\n", "city\na\nNA\n", "city\na\n\\N\n"])
def test_every_spelling_of_missing_is_one_level(tmp_path, training, content):
    store_model(tmp_path, training)
    assert scores(tmp_path, content) == [0.1, 0.01]


def test_a_level_called_na_stays_one(tmp_path):
    store_model(tmp_path, "x,city,y\n0,EU,0\n0,NA,1\n")
    assert scores(tmp_path, "x,city\n0,EU\nNA,NA\n") == [0.1, 1]


def test_units_must_be_those_of_training(tmp_path, caplog):
    store_model(tmp_path, "x,z,y\n$1,0,0\n$3,0,1\n")
    assert scores(tmp_path, "x,z\n$5,0\n7,50%\n") == [0.05, 0.12]
    assert "'z' is in %, unlike in training" in caplog.text
    with pytest.raises(InputError, match=r"line 2, column 'x': '€5', but in training the column was in \$"):
        run(tmp_path, "x,z\n€5,0\n")


def test_the_weight_of_a_libsvm_label_is_no_feature(tmp_path):
    store_model(tmp_path, "1:2 2:1\n0:3 3:1\n")
    assert scores(tmp_path, "1:2 2:1\n0:3 3:1\n") == scores(tmp_path, "2:1\n3:1\n") == [0.1, 1]
    with pytest.raises(InputError, match="--label-weights or --no-label-weights"):
        run(tmp_path, "1:2 2:1\n")
    assert scores(tmp_path, "1:2 2:1\n", "--no-label-weights") == [0.12]


def test_a_quantity_is_predicted_with_its_offset(tmp_path):
    options = {"quantity": Quantity("poisson", 0), "offset": "time"}
    encoding = load(tmp_path, "x,time,y\n1,0,3\n2,1,0\n", **options).data.encoding
    Model(encoding, np.array([[0.5]]), np.zeros(1), "poisson").save(tmp_path / "model.json")
    assert run(tmp_path, "time,x\n1,2\n") == [["prediction"], [repr(float(np.exp(2)))]]
    with pytest.raises(InputError, match="lacks 'time'"):
        run(tmp_path, "x\n2\n")
    with pytest.raises(InputError, match="line 2, column 'time': the offset is missing"):
        run(tmp_path, "time,x\n,2\n")


@pytest.mark.parametrize(
    ("quantity", "label"), [(Quantity("poisson", 0), "-1"), (Quantity("gamma", 0, False), "0")]
)
def test_a_label_outside_the_family_is_refused_with_its_line(tmp_path, quantity, label):
    good, bad = "x,y\n1,2.5\n2,1\n", f"x,y\n1,2.5\n2,{label}\n"
    expected = (
        f"line 3, column 'y': the label is '{label}'; the {quantity.family} family needs labels that are"
    )
    assert expected in refusal(tmp_path, bad, quantity=quantity)
    assert expected in refusal(
        tmp_path, good, quantity=quantity, validation=str(write(tmp_path, bad, "other"))
    )


def test_validation_labels_may_end_in_a_full_stop(tmp_path):
    other = write(tmp_path, "x,y\n1,yes.\n2,no.\n", "other")
    loaded = load(tmp_path, "x,y\n1,no\n2,yes\n", validation=str(other))
    assert gather(loaded.data.validation_batches())[1].tolist() == [1, 0]
    assert "took the label 'yes.' for the class 'yes'" in loaded.description


@pytest.mark.parametrize(
    ("columns", "content", "expected"),
    [
        ([{"name": "city", "levels": ["NA", "a"]}], R_FILE, [0.1, 0.01]),
        ([{"name": "city", "levels": ["", "a"]}], R_FILE, [0.1, 0]),
        ([{"name": "city", "levels": ["'a'", "'b'"]}], "city,y\n'b',0\n", [0.1]),
        ([{"name": "column 2", "fill": 0}, {"name": "zip", "fill": 0}], ",,zip,y\n0,1,007,0\n", [0.71]),
    ],
)
def test_a_model_of_the_first_release_reads_rows_as_it_did(tmp_path, columns, content, expected):
    header = [column["name"] for column in columns] + ["y"]
    encoding = {"kind": "table", "label": "y", "weight": None, "spellings": ["0", "1"], "columns": columns}
    encoding |= {"header": header, "named": True, "missing": []}
    model = {"format": 1, "classes": [0, 1], "coef": [[0.01, 0.1]], "intercept": [0], "encoding": encoding}
    write(tmp_path, json.dumps(model), "model.json")
    assert scores(tmp_path, content) == expected


def test_libsvm_may_be_narrower_wider_or_unlabelled(tmp_path, caplog):
    store_model(tmp_path, LIBSVM)
    assert scores(tmp_path, "0 2:1\n") == [0.1]
    assert scores(tmp_path, "1:1 3:1 900:5\n4:1\n2:1\n") == [1.01, 0, 0.1]
    assert "ignored 2 values past the last feature" in caplog.text
    assert scores(tmp_path, "0 0:1\n", "--index-base", "0") == [0.01]
    assert [row[0] for row in run(tmp_path, "0 1:1\n0 1:-1\n")] == ["prediction", "+1", "-1"]


@pytest.mark.parametrize(
    ("training", "content", "expected"),
    [
        (TABLE, "id,x,city\n1,many,a\n", "line 2, column 'x': 'many'"),
        (TABLE, "id,x,city\n1,inf,a\n", "line 2, column 'x': inf"),
        (TABLE, "1,2,3,4,5\n", "has 5 columns"),
        (TABLE, "", "is empty"),
        (TABLE, LIBSVM, "needs a table"),
        ("a,A,y\n1,2,0\n3,4,1\n", "a,y\n1,0\n", "lacks 'A'"),
        (LIBSVM, TABLE, "needs LIBSVM"),
        (LIBSVM, "1 0:1\n", "line 1, index 0: .* --index-base 0"),
    ],
)
def test_rows_that_do_not_fit_are_refused(tmp_path, training, content, expected):
    store_model(tmp_path, training)
    with pytest.raises(InputError, match=expected):
        run(tmp_path, content)


@pytest.mark.parametrize(
    ("label", "written"),
    [
        ("=SUM(A1)", "'=SUM(A1)"),
        ("+cmd", "'+cmd"),
        ("-1+2", "'-1+2"),
        ("@x", "'@x"),
        ("a;=1", "a;'=1"),
        ('a, "b"', 'a, "b"'),
        ("a-b", "a-b"),
        ("-1.5e3", "-1.5e3"),
    ],
)
def test_labels_never_act_as_formulas(tmp_path, label, written):
    cell = '"' + label.replace('"', '""') + '"'
    store_model(tmp_path, f"x,y\n1,{cell}\n2,{cell}\n3,z\n4,z\n")
    header, row = run(tmp_path, "x\n-1\n")
    assert row[0] == written
    assert len(header) == 3
    assert header[1].startswith("probability_")


def parsed(arguments="", **environment):
    command = click.command()(data_options(lambda **values: data_options_from({**values, "seed": 3})))
    variables = {f"NESTGRAD_{name.upper()}": value for name, value in environment.items()}
    runner = CliRunner(env=variables)
    return runner.invoke(command, arguments, standalone_mode=False, catch_exceptions=False).return_value


def test_options_and_variables_say_the_same():
    expected = DataOptions(
        drop=("first name", "a,b"), class_weight={"<=50K": 1, ">50K": 3}, delimiter="\t", header=False, seed=3
    )
    weights = "<=50K=1, >50K=3"
    flags = ["--drop", "first name", "--drop", '"a,b"', "--class-weight", weights, "--delimiter", "tab"]
    assert parsed([*flags, "--no-header"]) == expected
    assert parsed(drop='first name, "a,b"', class_weight=weights, delimiter="\t", header="false") == expected
    assert parsed("--class-weight balanced").class_weight == "balanced"
    with pytest.raises(InputError, match="yes=5,no=1"):
        parsed("--class-weight 5")


def test_an_empty_variable_is_unset():
    assert parsed(**dict.fromkeys(vars(DataOptions()), "")) == parsed() == DataOptions(seed=3)
