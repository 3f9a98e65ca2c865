"""What a column becomes, however the file is cut."""

import pytest

from nestdata import limits
from tests.nestdata.reading import load, refusal


def column(values, delimiter=",", quote=""):
    rows = [("v", "y"), *((f"{quote}{value}{quote}", row % 2) for row, value in enumerate(values))]
    return "".join(f"{value}{delimiter}{label}\n" for value, label in rows)


@pytest.fixture(params=["whole", "cut"], autouse=True)
def cut(request, monkeypatch):
    if request.param == "cut":
        monkeypatch.setattr(limits, "PIECE_BYTES", 90)
        monkeypatch.setattr(limits, "BLOCK_CHARACTERS", 40)


@pytest.mark.parametrize("quote", ["", '"'])
def test_one_leading_zero_makes_a_column_codes(tmp_path, quote):
    content = column([10001, 94105] * 20 + ["00501", "K1A 0B1"], quote=quote)
    assert load(tmp_path, content).names == ["v=00501", "v=10001", "v=94105", "v=K1A 0B1"]


def test_many_codes_are_levels_unless_they_are_ids_or_said_to_be_numbers(tmp_path):
    codes = [f"{code:03}" for code in range(30)]
    loaded = load(tmp_path, column(codes * 3))
    assert len(loaded.names) == 30
    assert "codes with leading zeros, so each value is a level; --numeric v" in loaded.description
    assert "--numeric v" in refusal(tmp_path, column(codes))
    assert load(tmp_path, column(codes), numeric=("v",)).features[:, 0].tolist() == list(range(30))


@pytest.mark.parametrize("values", [["07"] * 40 + ["1.5"], ["1.5"] * 40 + ["07"], ["0", "0.5", "00.25"]])
def test_zeros_beside_decimals_are_padding(tmp_path, values):
    assert load(tmp_path, column(values)).features[:, 0].tolist() == list(map(float, values))


@pytest.mark.parametrize(
    ("delimiter", "texts", "values"),
    [
        (",", ["$1,034.80", "-$5", "$-5.25", "($7.50)", "$ (2.00)", "3"], [1034.8, -5, -5.25, -7.5, -2, 3]),
        (",", ["$1,034", "$12"], [1034, 12]),
        (";", ["1.034,80 €", "-5 €", "2\u202f000,5\xa0€"], [1034.8, -5, 2000.5]),
        (",", ["CHF 1'200.50", "CHF 3"], [1200.5, 3]),
        (",", ["12%", "-0.7 %", "1,200.5%"], [0.12, -0.007, 12.005]),
        (";", ["12,5%", "7%"], [0.125, 0.07]),
    ],
)
def test_amounts_and_per_cent_are_numbers(tmp_path, delimiter, texts, values):
    loaded = load(tmp_path, column(texts, delimiter, '"'))
    assert loaded.features[:, 0].tolist() == values
    assert "--categorical v" in loaded.description


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["$5"] * 40 + ["€5"], "mixes numbers in $ with numbers in €"),
        (["12"] * 40 + ["12%"], "mixes numbers in % with plain ones"),
        (["€1.5", "€2", "€1,5"], "line 4, column 'v': the decimal mark of '€1,5'"),
        (["€1,234", "€2"], "--decimal . or --decimal ,"),
        (["$5", "$6", "free"], "line 4, column 'v': 'free' in a column of numbers"),
    ],
)
def test_amounts_that_disagree_are_refused(tmp_path, texts, expected):
    assert expected in refusal(tmp_path, column(texts, quote='"'))


@pytest.mark.parametrize("first", [0, 25, 50])
def test_words_are_strays_or_levels_wherever_they_stand(tmp_path, first):
    values = [1] * 50
    values[first:first] = ["low"] * 30
    assert f"line {first + 2}, column 'v': 'low' in a column of numbers" in refusal(tmp_path, column(values))
    values[first:first] = ["high"] * 30
    assert load(tmp_path, column(values)).names == ["v=1", "v=high", "v=low"]


def test_a_word_beside_true_and_false_is_a_level(tmp_path):
    assert load(tmp_path, column(["true", "FALSE"] * 30 + ["maybe"])).names == [
        "v=False",
        "v=True",
        "v=maybe",
    ]


@pytest.mark.parametrize(
    ("content", "levels"),
    [
        ('"x","v","y"\n1,"a",0\n2,NA,1\n3,"",1\n', ["", "a"]),
        ('"x","v","y"\n1,"a",0\n2,NA,1\n3,"NA",1\n', ["", "NA", "a"]),
        ("x,v,y\n1,a,0\nNA,NA,1\n", ["", "a"]),
        ("x,v,y\n1,a,0\n2,\\N,1\n3,,1\n", ["", "a"]),
        ("x,v,y\n1,EU,0\n2,NA,1\n", ["EU", "NA"]),
        ('x,v,y\n1,EU,0\n2,NA,1\n3,"A, B",1\n', ["A, B", "EU", "NA"]),
    ],
)
def test_na_is_missing_where_the_file_spells_it_so(tmp_path, content, levels):
    loaded = load(tmp_path, content)
    assert loaded.names[1:] == [f"v={level}" for level in levels]
    assert ("--not-missing" in loaded.description) == ("" in levels)
    assert loaded.data.encoding.needs_format_2 == ({"", "NA"} <= set(levels))
    assert {"v=NA", "v=\\N"} & set(load(tmp_path, content, not_missing=("NA", "\\N")).names)


def test_na_beside_empty_cells_is_pointed_out(tmp_path):
    assert "--missing 'NA' makes them one" in load(tmp_path, column(["EU", "NA", ""])).description
