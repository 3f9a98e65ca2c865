"""A file as people save it gives the same rows as a clean one, or an error that says where to look."""

import bz2
import csv
import gzip
import io
import lzma
import tempfile
import unicodedata
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nestdata import limits
from tests.nestdata.reading import load, refusal, saved

CLEAN = (
    "age,income,city,churn\n31,1200.5,Köln,no\n45,-80.25,New York,yes\n27,15300,Köln,no\n52,0.125,Oslo,yes\n"
)
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FEATURES = [[31, 1200.5, 1, 0, 0], [45, -80.25, 0, 1, 0], [27, 15300, 1, 0, 0], [52, 0.125, 0, 0, 1]]


def quote_all(text, between=","):
    return "".join(between.join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in text.splitlines())


def zipped(text):
    def save(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in {
                "d/": "",
                "d/a.csv": text,
                "__MACOSX/d/._a.csv": "\0",
                "README": "x",
            }.items():
                archive.writestr(name, content)

    return saved(save)


def with_index(header, row):
    return f"{header}{HEADER}\n" + "".join(
        f"{row.format(at + 1)}{line}\n" for at, line in enumerate(BODY.splitlines())
    )


SAVED_AS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
    "zip": zipped(CLEAN),
    "ctrl-a": CLEAN.replace(",", "\x01"),
    "single quotes": quote_all(CLEAN).replace('"', "'"),
    "single quotes where needed": CLEAN.replace("New York", "'New York'").replace(",", " "),
    "two index columns": with_index(",,", "0,{},"),
    "an index saved three times": with_index(",Unnamed: 0.1,Unnamed: 0,", "{0},{0},{0},"),
    "r's row names": with_index("", '"row {}",'),
    "r's row names without quotes": with_index("", "{},"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "mixed line ends": HEADER + "\n" + BODY.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": " " + CLEAN.replace("New York", '"New York"').replace(",", "   "),
    "aligned with tabs": CLEAN.replace(",", ",\t"),
    "decimal commas": EUROPEAN,
    "decimal commas and thousands": EUROPEAN.replace("1200", "1.200").replace("15300", "15.300"),
    "thin spaces in numbers": EUROPEAN.replace("15300", "15\u202f300"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"').replace("15300", '"15,300"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "quotes": quote_all(CLEAN),
    "spaces before quotes": quote_all(CLEAN, ", "),
    "stray spaces": CLEAN.replace(",", " ,\xa0").replace("\n", " \n"),
    "upper-case names": HEADER.upper() + "\n" + BODY,
    "title": "Customers\n" + CLEAN,
    "title with commas": "Customers, north, 2024\n\n" + EUROPEAN,
    "padded title": "Customers,,,\nExported,2024-05-01,,\n,,,\n" + CLEAN,
    "comments": "# from the shop\n# a, b, c, d\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "empty rows": "\n" + CLEAN.replace("no\n", "no\n\n,,,\n  \n") + '"","","",""\n',
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter in the rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter in the header": HEADER + ",\n" + BODY,
    "row names": f",{HEADER}\n" + "".join(f"r{at},{line}\n" for at, line in enumerate(BODY.splitlines())),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_same_rows(tmp_path, small_blocks, form):
    loaded = load(tmp_path, SAVED_AS[form], label="churn")
    np.testing.assert_array_equal(loaded.features, FEATURES)
    assert [name.lower() for name in loaded.names] == [
        "age",
        "income",
        "city=köln",
        "city=new york",
        "city=oslo",
    ]
    assert [loaded.classes[label] for label in loaded.labels] == ["no", "yes", "no", "yes"]


@pytest.mark.parametrize("content", [BODY, EUROPEAN.split("\n", 1)[1], "Our customers\n" + BODY])
@pytest.mark.parametrize("label", ["4", "-1"])
def test_without_a_header_no_row_is_lost(tmp_path, content, label):
    loaded = load(tmp_path, content, label=label)
    np.testing.assert_array_equal(loaded.features, FEATURES)
    assert "no header" in loaded.description


def test_text_alone_has_no_header_if_its_first_row_recurs(tmp_path):
    assert load(tmp_path, "a,x,e\nb,y,p\na,y,e\n", label="3").data.rows == 3
    assert load(tmp_path, "cap,gill,kind\nb,y,p\na,y,e\n", label="3").data.rows == 2


def test_the_numbered_header_of_a_data_frame_is_no_row(tmp_path):
    assert load(tmp_path, "0,1,2\n0.5,7,1\n1.5,9,0\n", label="2").names == ["0", "1"]


def test_a_doubtful_header_is_settled_by_an_option(tmp_path):
    content = "size,2019,2020,2021\n1,5,6,0\n2,7,8,1\n"
    assert "--header or --no-header" in refusal(tmp_path, content, label="-1")
    assert load(tmp_path, content, label="-1", header=True).names == ["size", "2019", "2020"]


def test_skip_rows_keeps_line_numbers(tmp_path):
    content = "a,b,c,d\n1,2,3,4\n" + CLEAN
    np.testing.assert_array_equal(load(tmp_path, content, label="churn", skip_rows=2).features, FEATURES)
    assert "line 8:" in refusal(tmp_path, content + "1,2\n", label="churn", skip_rows=2)


@pytest.mark.parametrize(
    "content", ["x;y\n1.234;0\n2.500;1\n", "x;y\n1,234;0\n2,500;1\n", 'x,y\n"1,234",0\n7,1\n']
)
def test_an_ambiguous_decimal_mark_is_never_guessed(tmp_path, content):
    message = refusal(tmp_path, content)
    assert "line 2" in message
    assert "--decimal" in message
    assert {load(tmp_path, content, decimal=mark).features[0, 0] for mark in ".,"} == {1.234, 1234}


def test_a_mark_taken_to_group_thousands_is_reported(tmp_path):
    assert "'15.300' is 15300" in load(tmp_path, "x;y\n15.300;0\n2,5;1\n").description


def test_another_code_page_needs_its_name(tmp_path):
    content = "x,y\n1,здоров\n2,болен\n".encode("cp1251")
    assert "line 2: not valid UTF-8; name the file's encoding" in refusal(tmp_path, content)
    assert load(tmp_path, content, encoding="cp1251").classes == ["болен", "здоров"]


def test_a_guessed_code_page_is_reported_however_late_it_shows(tmp_path, small_blocks):
    content = ("x,y\n" + "1,tea\n" * 60_000 + "2,café\n").encode("cp1252")
    with (
        mock.patch.object(limits, "BLOCK_CHARACTERS", 2**16),
        mock.patch.object(limits, "BLOCK_CELLS", 2**16),
    ):
        loaded = load(tmp_path, content)
    assert loaded.classes == ["café", "tea"]
    assert "Windows-1252" in loaded.description


ROWS = 'x,note,y\n1,"two\nlines",0\n\n' + "2,b,1\n3,c,0\n" * 20


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("4,b", "line 45: 2 cells where other lines have 3"),
        ("4,b,1,1", "line 45: 4 cells where other lines have 3"),
        ("four,b,1", "line 45, column 'x': 'four' in a column of numbers"),
        ("(4),b,1", "line 45, column 'x': '(4)' is a formatted number"),
        ("-inf,b,1", "line 45, column 'x': -inf is not finite"),
        ("1e999,b,1", "line 45, column 'x': inf is not finite"),
        ("1e101,b,1", "line 45, column 'x': 1e+101 is beyond the limit"),
        ("4,b,", "line 45, column 'y': the label is missing"),
        ("4,b,NA", "line 45, column 'y': the label is missing"),
        ('4,"b,1', "line 45: a quote opens a cell and is never closed"),
        ('4,"b,1\n5,"c,0', "line 45: a quote opens a cell and is never closed"),
        ("4,\0,1", "line 45: binary data"),
        ("x,note,y", "line 45, column 'x': 'x' in a column of numbers"),
    ],
)
def test_a_bad_row_is_found_by_its_line(tmp_path, small_blocks, row, expected):
    assert f"{tmp_path / 'data'}, {expected}" in refusal(tmp_path, f"{ROWS}{row}\n5,c,0\n")


@pytest.mark.parametrize(
    "content", ["a,y\n1,2,0\n3,4,1\n", "a,b,c,d,y\n1,2,0\n3,4,1\n", "1,0\n1,2,0\n3,4,1\n"]
)
def test_a_ragged_first_line_is_not_taken_for_a_title(tmp_path, content):
    assert "line 1: " in refusal(tmp_path, content, label="-1")


def test_a_quote_inside_a_cell_is_a_character(tmp_path, small_blocks):
    loaded = load(tmp_path, "disk,y\n" + '5" floppy,0\n"a, b",1\n' * 9)
    assert loaded.names == ['disk=5" floppy', "disk=a, b"]
    assert loaded.data.rows == 18


@pytest.mark.parametrize("between", [0, 20])
def test_two_stray_quotes_swallow_no_rows(tmp_path, small_blocks, between):
    content = (
        'x\tnote\ty\n1\tok\t0\n2\t"urgent\t1\n' + "3\tok\t0\n" * between + '4\tscreen 15"\t1\n5\tok\t1\n'
    )
    assert f"a quote on line 3 and one on line {4 + between}" in refusal(tmp_path, content)
    assert load(tmp_path, content, quote="none").data.rows == 4 + between
    assert load(tmp_path, content, quote="double").data.rows == 3


def test_free_text_over_several_lines_is_one_cell(tmp_path):
    assert load(tmp_path, 'y,note\n0,"Hello\nwell, then\nbye, now"\n1,b\n').data.rows == 2


def test_quotes_may_be_escaped_as_spark_and_r_do(tmp_path):
    content = 'a,y\n"say \\"hi\\" now, ok",0\n"15\\"",1\n"C:\\",1\n"a ""b""",0\n'
    loaded = load(tmp_path, content)
    assert loaded.names == ['a=15"', "a=C:\\", 'a=a "b"', 'a=say "hi" now, ok']
    assert "--quote double turns that off" in loaded.description


def test_apostrophes_are_no_quotes(tmp_path):
    assert load(tmp_path, "a,y\n'tis,0\n'n',1\n").names == ["a='n'", "a='tis"]


def test_a_class_with_a_usual_name_makes_no_header(tmp_path):
    content = "49,81.5,target\n64,24.25,other\n76,45.5,target\n"
    assert load(tmp_path, content, label="3").data.rows == 3


def test_a_column_of_decimals_keeps_its_spelling_where_that_is_asked_for(tmp_path, small_blocks):
    loaded = load(tmp_path, "v,y\n" + "1.10,0.50\n1.1,1.50\n" * 9, categorical=("v",))
    assert (loaded.names, loaded.data.encoding.spellings) == (["v=1.1", "v=1.10"], ["0.50", "1.50"])


@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_limits_count_after_decompression(tmp_path, codec):
    bomb = pa.compress(b"x,y\n", codec, asbytes=True) + pa.compress(b"1" * 2**22, codec, asbytes=True) * 4000
    assert "line 2: longer than the limit" in refusal(tmp_path, bomb)


def test_long_lines_and_wide_tables_are_refused(tmp_path, monkeypatch):
    assert "300,001 columns" in refusal(tmp_path, "a," * 300_000 + "y\n")
    assert "300,001 columns" in refusal(tmp_path, "1 " * 300_000 + "y\n")
    assert "70,001 columns" in refusal(tmp_path, "a," * 70_000 + "y\n")
    monkeypatch.setattr(limits, "MAX_LINE_CHARACTERS", 2**19)
    assert "line 2: longer than the limit" in refusal(tmp_path, gzip.compress(b"x,y\n" + b"1" * 2**22))


words = st.text(" ,;\t\"\n'#:éab", max_size=6).map(lambda text: f"a{text}b")
rows = st.lists(st.tuples(st.floats(-1e100, 1e100), words), min_size=2, max_size=15)


@given(rows, st.sampled_from(",;\t|"), st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
def test_what_the_csv_module_writes_is_read_back_exactly(rows, delimiter, quoting):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerows([("x", "word", "label"), *((*row, at % 2) for at, row in enumerate(rows))])
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(limits, "BLOCK_CHARACTERS", 40):
        loaded = load(Path(folder), text.getvalue(), decimal=".")
    assert loaded.features[:, 0].tolist() == [number for number, _ in rows]
    levels = [loaded.names[1 + at] for at in loaded.features[:, 1:].argmax(axis=1)]
    assert levels == [f"word={word}" for _, word in rows]
