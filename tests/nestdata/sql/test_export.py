"""The exported query, on real databases, against `nestgrad predict`."""

import datetime
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from nestcore.errors import InputError
from nestdata.model import Model
from nestdata.new_rows import NewRows
from nestdata.options import DataOptions, Quantity
from nestdata.sql.dialects import DIALECTS
from nestdata.sql.export import export_sql
from tests.databases import database  # noqa: F401
from tests.nestdata.reading import as_parquet, open_data, write

ODD_NAME, ODD_TABLE = 'it\'s "odd"; -- {0}', 'my "rows"'
ODD_LEVELS = [
    "O'Brien",
    'say "hi"',
    "'); DROP TABLE data; --",
    "back\\",
    "two\nlines",
    "größe",
    "%_",
    ":x",
    None,
]
COUNTS = {"quantity": Quantity("poisson", 0)}


def rows(count, seed, classes=2):
    random = np.random.default_rng(seed)

    def of(values):
        return [values[at] for at in random.integers(len(values), size=count)]

    return {
        "x": pa.array(random.normal(size=count) * (1 + seed), mask=random.random(count) < 0.1),
        "z": random.uniform(1, 9 + seed, count).astype(np.float32),
        "k": random.integers(1, 6 + seed, count),
        "a": of(["p", "q", "r"] + ["new"] * seed),
        ODD_NAME: of(ODD_LEVELS),
        "day": of([datetime.date(2024, 1, day) for day in (1, 2, 30)]),
        "y": np.arange(count) % classes,
    }


def model_of(folder, columns, family="logistic", link=None, scale=0.3, **options):
    """Any coefficients will do."""
    encoding = open_data(folder, as_parquet(columns), **options).encoding
    outputs, random = len(encoding.classes) if encoding.classes[2:] else 1, np.random.default_rng(0)
    coef, intercept = (random.normal(0, scale, shape) for shape in ((outputs, encoding.n_features), outputs))
    return Model(encoding, coef, intercept, family, link=link)


def check(database, folder, model, columns, dialects=("generic", None)):  # noqa: F811
    new = NewRows(str(write(folder, as_parquet(columns), "new")), model.encoding, DataOptions())
    expected = np.vstack([model.predictions(each.features, each.offsets) for each in new.inputs()])
    for dialect in dialects:
        query = export_sql(model, DIALECTS[dialect or database.dialect], ODD_TABLE)
        result = database.select(query, pa.table(columns), ODD_TABLE)
        assert list(result) == model.prediction_names
        if classes := model.encoding.classes:
            assert result.pop("prediction") == [classes[at] for at in expected.argmax(axis=1)]
        assert_allclose(np.array(list(result.values()), float).T, expected, rtol=1e-10, atol=1e-100)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("scale", [0.3, 40])
def test_two_classes(database, tmp_path, link, scale):  # noqa: F811
    model = model_of(tmp_path, rows(200, 0), link=link, scale=scale, categorical=("k",), offset="z")
    check(database, tmp_path, model, rows(100, 1))


def test_many_classes_of_any_name(database, tmp_path):  # noqa: F811
    names = [*ODD_LEVELS[:-1], *"abcde"]
    model = model_of(tmp_path, rows(130, 0) | {"y": names * 10})
    check(database, tmp_path, replace(model, encoding=model.encoding.with_references(True)), rows(50, 1))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_quantities(database, tmp_path, family):  # noqa: F811
    model = model_of(tmp_path, rows(200, 0), family, **COUNTS)
    check(database, tmp_path, model, rows(50, 1))
    if family == "poisson":
        encoding = replace(model.encoding, exposure_column="years")
        check(
            database, tmp_path, replace(model, encoding=encoding), rows(50, 1) | {"years": np.arange(50) / 7}
        )


@pytest.mark.parametrize("is_penalised", [False, True])
def test_a_formula(database, tmp_path, is_penalised):  # noqa: F811
    formula = (
        f"y ~ a * `{ODD_NAME}` * qcut(log(z), 3) + bs(x, df=6):a + ns(z, df=3):poly(x, 2) + C(k) + sqrt(k) "
        "+ cr(x / 2, df=3) + I(-x ** 3 / z - -1 + z ** 0.3) + cut(x, [-inf, -1, 0, inf]) + offset(exp(-z))"
    )
    model = model_of(tmp_path, rows(200, 0), "poisson", formula=formula, is_penalised=is_penalised, **COUNTS)
    check(database, tmp_path, model, rows(200, 0), ["generic"])
    check(database, tmp_path, model, rows(100, 1), [None])


def test_an_intercept_alone(database, tmp_path):  # noqa: F811
    check(database, tmp_path, model_of(tmp_path, rows(9, 0), formula="y ~ 1"), rows(3, 1))


def test_cells_are_read_whatever_their_type(database, tmp_path):  # noqa: F811
    training = {"x": [1.0, 2, 6], "flag": [True, False, True], "code": [1, 20, None], "y": [0, 1, 1]}
    training |= {"kind": training["flag"], "text": ["a", "", "b"]}
    model = model_of(tmp_path, training, categorical=("code", "kind"), missing=("-9", "none"))
    typed = {"x": [np.nan, -9, None], "flag": [None, False, True], "code": [20.0, None, 2.0]}
    typed |= {"kind": [False, True, None], "text": [" a ", "NA", "none"]}
    check(database, tmp_path, model, typed, dialects=[None])
    spelt = {"x": ["NA", " 1e-1", "none"], "flag": ["TRUE", "false", ""], "code": ["1.00", "20", "-9"]}
    check(database, tmp_path, model, typed | spelt | {"kind": ["true", "FALSE", "x"]})
    query = export_sql(model, DIALECTS["generic"], "data", ids=["text"])
    result = database.select(query, pa.table(typed | spelt | {"x": ["1", "word", "2"]}), "data")
    assert result["text"] == typed["text"]
    assert [value is None for value in result["prediction"]] == [False, True, False]


def test_many_levels_and_columns(database, tmp_path):  # noqa: F811
    columns = {"level": [f"{k:x}é"[: 1 + k % 5] for k in range(3000)], "y": np.arange(3000) % 2}
    columns |= {f"x{k}": np.full(3000, k / 1000) for k in range(120)}
    model = model_of(tmp_path, columns, categorical=("level",))
    check(database, tmp_path, model, {name: cells[::41] for name, cells in columns.items()}, [None])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("user,y\na,0\nb,1\n", {"hash": ("user",), "hash_bits": 4}, "'user': it is hashed"),
        ("price,y\n$1,0\n$2,1\n", {}, r"'price': it is in \$"),
        ("at,y\n2024-01-01 10:00:00,0\n2024-01-01 11:00:00,1\n", {}, "'at': it has timestamps"),
        ("a,A,y\n1,2,0\n2,1,1\n", {}, "'a', 'A', which only --dialect postgresql"),
        ("0 1:1\n1 2:1\n", {}, "sparse rows"),
        (as_parquet({"a": ["b\0c", "d"], "y": [0, 1]}), {}, "NUL"),
    ],
    ids=range(6),
)
def test_what_cannot_be_exported_is_refused_by_name(tmp_path, content, options, message):
    encoding = open_data(tmp_path, content, **options).encoding
    with pytest.raises(InputError, match=message):
        export_sql(
            Model(encoding, np.ones((1, encoding.n_features)), np.ones(1)), DIALECTS["generic"], "data"
        )
