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
from nestdata.options import DataOptions
from nestgrad.cli import predict
from nestgrad.cli.data_options import data_options, data_options_from
from tests.nestdata.reading import load, write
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
