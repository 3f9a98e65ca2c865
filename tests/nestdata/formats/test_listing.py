"""Folders, partitions and patterns."""

import pytest

from tests.nestdata.reading import load, refusal, write


@pytest.mark.parametrize(
    ("content", "label"),
    [("x\n{}\n", "churn"), ("{}\n", "churn"), ('{{"x": {}}}\n', "churn"), ("x\n{}\n", "2")],
)
def test_folder_names_give_labels_and_features_in_every_format(tmp_path, content, label):
    for value, folder in enumerate(["churn=no/year=2023", "churn=no/year=2024", "churn=yes/year=2024"]):
        write(tmp_path, content.format(value + 0.5), f"set/{folder}/part-0")
    loaded = load(tmp_path, tmp_path / "set", label=label)
    assert loaded.features.tolist() == [[0.5, 2023], [1.5, 2024], [2.5, 2024]]
    assert (loaded.classes, loaded.labels.tolist()) == (["no", "yes"], [0, 0, 1])


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("a/part-*.csv", [2, 10]),
        ("a/part-[0-2].csv", [2]),
        ("*/part-?.csv", [2, 3]),
        ("**/part-*", [2, 10, 3, 4]),
        ("b/**", [4, 3]),
        ("[ac]", [7, 2, 10]),
    ],
)
def test_a_pattern_is_expanded_as_a_shell_would(tmp_path, monkeypatch, pattern, expected):
    files = {"a/part-2.csv": 2, "a/part-10.csv": 10, "a/other.csv": 7, "b/part-3.csv": 3, "b/c/part-4.csv": 4}
    for name, value in (files | {"a/.part-1.csv": 0, "_tmp/part-1.csv": 0}).items():
        write(tmp_path / "top", f"x,y\n{value},0\n{value},1\n", name)
    monkeypatch.chdir(tmp_path / "top")
    assert load(tmp_path, type(tmp_path)(pattern)).features[::2, 0].tolist() == expected


def test_a_name_with_brackets_is_a_name_before_it_is_a_pattern(tmp_path):
    write(tmp_path, "x,y\n9,0\n9,1\n", "data1.csv")
    assert load(tmp_path, write(tmp_path, "x,y\n1,0\n2,1\n", "data[1].csv")).features.tolist() == [[1], [2]]
    assert "none matches it as a pattern" in refusal(tmp_path, tmp_path / "*.tsv")


def test_a_link_that_leads_nowhere_or_in_a_circle_is_refused(tmp_path):
    write(tmp_path, "x,y\n1,0\n2,1\n", "set/part-0")
    (link := tmp_path / "set" / "a=1").symlink_to(tmp_path / "absent")
    assert "a=1: no such file" in refusal(tmp_path, tmp_path / "set")
    link.unlink()
    link.symlink_to(tmp_path / "set")
    assert "check the links" in refusal(tmp_path, tmp_path / "set")
