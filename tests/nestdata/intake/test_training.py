"""What columns, labels and weights become, and which rows are held out."""

import tracemalloc

import numpy as np
import pytest
from sklearn.utils.class_weight import compute_class_weight

from nestcore.errors import InputError
from nestdata import limits
from nestdata.options import DataOptions
from tests.nestdata.reading import gather, load, open_data, refusal, write


def table(**columns):
    return "".join(",".join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values(), strict=True)])


def alternating(rows):
    return [row % 2 for row in range(rows)]


def test_missing_numbers_take_the_mean_and_missing_text_is_a_level(tmp_path, small_blocks):
    content = table(
        x=[1, "", "NA", 5], flag=["TRUE", "false", "", "True"], city=["b", "", "NA", "b"], y=[0, 1, 0, 1]
    )
    loaded = load(tmp_path, content)
    assert loaded.names == ["x", "flag", "city=", "city=NA", "city=b"]
    assert loaded.features.tolist() == [
        [1, 1, 0, 0, 1],
        [3, 0, 1, 0, 0],
        [3, 2 / 3, 0, 1, 0],
        [5, 1, 0, 0, 1],
    ]
    assert "4 rows, 5 features, 2 classes" in loaded.description
    assert "filled 3 missing numbers with the column's mean: 'x' (2), 'flag' (1)" in loaded.description
    assert "1 text column: 'city' (3 levels)" in loaded.description


def test_further_words_for_missing(tmp_path):
    loaded = load(tmp_path, table(x=[2, "-999.0", "n.d.", 4], y=alternating(4)), missing=("-999", "n.d."))
    assert loaded.features[:, 0].tolist() == [2, 3, 3, 4]


def test_text_that_begins_after_many_empty_cells(tmp_path, small_blocks):
    loaded = load(tmp_path, table(x=range(60), late=[""] * 58 + ["a", "b"], y=alternating(60)))
    assert loaded.names == ["x", "late=", "late=a", "late=b"]
    assert loaded.features.sum(axis=0).tolist() == [sum(range(60)), 58, 1, 1]
    assert "check 'x': it counts the rows" in loaded.description


def test_declared_categories_are_ordered_as_numbers(tmp_path):
    loaded = load(tmp_path, table(rank=[10, "2.0", 2, ""], y=alternating(4)), categorical=("Rank",))
    assert loaded.names == ["rank=", "rank=2", "rank=2.0", "rank=10"]


def test_many_levels_are_codes(tmp_path):
    shops = [f"s{row % 300:03}" for row in range(900)]
    loaded = load(tmp_path, table(shop=shops, x=alternating(900), y=alternating(900)))
    assert all(batch.features.texts for batch in loaded.data.batches())
    np.testing.assert_array_equal(loaded.features[:, :300], np.tile(np.eye(300), (3, 1)))
    np.testing.assert_array_equal(loaded.features[:, 300], alternating(900))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([f"user{row}" for row in range(200)], "looks like an ID"),
        ([f"2024-03-{1 + row % 30:02}" for row in range(200)], "looks like dates"),
        ([f"{row % 50} kg" for row in range(200)], "numbers with units"),
        (["unknown"] * 150 + list(range(50)), "line 2, column 'odd': 'unknown' in a column of numbers"),
    ],
)
def test_doubtful_text_becomes_levels_only_on_request(tmp_path, values, expected):
    content = table(x=alternating(200), odd=values, y=alternating(200))
    message = refusal(tmp_path, content)
    assert expected in message
    assert "--drop odd" in message
    assert "--categorical odd" in message
    assert load(tmp_path, content, drop=("odd",)).names == ["x"]
    assert len(load(tmp_path, content, categorical=("odd",)).names) == 1 + len(set(values))


@pytest.mark.parametrize("typed", ["Male", "male.", "ｍａｌｅ"])
def test_levels_and_labels_that_look_alike_are_pointed_out(tmp_path, typed):
    description = load(tmp_path, table(sex=["male", typed], y=["male", typed])).description
    assert "look alike, but are separate classes" in description
    assert "look alike, but are separate levels" in description


def test_a_recurring_id_is_pointed_out(tmp_path):
    content = table(user=[f"u{row % 1100}" for row in range(2300)], y=alternating(2300))
    assert "check 'user': over 1,000 levels" in load(tmp_path, content).description
    assert "check" not in load(tmp_path, content, categorical=("user",)).description.partition("\n")[2]


def test_levels_and_classes_have_limits(tmp_path, monkeypatch):
    content = table(x=range(1500), y=alternating(1500))
    assert "line 1002: 'x' passes the limit of 1,000 classes" in refusal(tmp_path, content, label="x")
    monkeypatch.setattr(limits, "MAX_LEVELS", 1000)
    assert "limit of 1,000 levels" in refusal(tmp_path, content, categorical=("x",))


@pytest.mark.parametrize(
    ("written", "classes", "spellings"),
    [
        (["10", "9", "+9.0"], [9, 10], ["9", "10"]),
        (["0.5", "-1.0", "0.50"], [-1, 0.5], ["-1.0", "0.5"]),
        (["TRUE", "FALSE", "true"], [False, True], ["FALSE", "TRUE"]),
        (["b", "None", "B"], ["B", "None", "b"], ["B", "None", "b"]),
        ([str(2**60), str(2**60 + 1), str(2**60)], [2**60, 2**60 + 1], [str(2**60), str(2**60 + 1)]),
    ],
)
def test_classes_are_sorted_by_value_and_spelled_as_written(tmp_path, written, classes, spellings):
    loaded = load(tmp_path, table(x=[1, 2, 3], y=written))
    assert loaded.classes == classes
    assert list(map(type, loaded.classes)) == list(map(type, classes))
    assert loaded.data.encoding.labels.spellings == spellings


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([row / 7 for row in range(40)], "like a quantity or an ID"),
        ([*alternating(39), "O"], "holds numbers, but also 'O'"),
        (["EU", "NA"] * 20, "the label is 'NA'"),
    ],
)
def test_doubtful_labels_are_classes_only_on_request(tmp_path, labels, expected):
    content = table(x=alternating(40), y=labels)
    assert expected in refusal(tmp_path, content)
    assert load(tmp_path, content, categorical=("y",)).classes == sorted(set(map(str, labels)))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "which column is the label? Give --label with one of 'a', 'same', 'outcome'"),
        ({"label": "outcom"}, "did you mean 'outcome'?"),
        ({"label": "0"}, "count from 1"),
        ({"label": "same"}, "has only one class, '7'"),
        ({"label": "outcome", "drop": ("a", "same")}, "no column left"),
        ({"label": "outcome", "drop": ("b",)}, "has no column 'b'"),
        ({"label": "outcome", "weight": "outcome"}, "is the label"),
        ({"label": "outcome", "weight": "a"}, "line 3, column 'a': the weight is '-2'"),
        ({"label": "outcome", "class_weight": {"2": 1}}, "there is no class '2'"),
        ({"label": "outcome", "class_weight": {"1": 1e60}}, "past 1e+50"),
        ({"label": "outcome", "validation_fraction": 0.1}, "holds out none"),
    ],
)
def test_options_that_do_not_fit_the_data(tmp_path, options, expected):
    assert expected in refusal(tmp_path, table(a=[1, -2], same=[7, 7], outcome=[0, 1]), **options)


def test_columns_of_one_name_are_refused(tmp_path):
    content = "a,a,y\n1,2,0\n3,4,1\n"
    assert "columns 1 and 2 are both called 'a'" in refusal(tmp_path, content)
    assert load(tmp_path, content.replace("a,a", "a,A")).names == ["a", "A"]


@pytest.mark.parametrize(
    "options",
    [
        {"validation": "file", "validation_fraction": 0.5},
        {"validation_fraction": float("nan")},
        {"class_weight": "even"},
        {"class_weight": {"a": 0}},
        {"delimiter": ";;"},
        {"decimal": "'"},
        {"encoding": "base64"},
        {"format": "orc"},
        {"index_base": 2},
        {"skip_rows": -1},
    ],
)
def test_impossible_options_are_named(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        DataOptions(**options)


def test_weights_are_sample_weight_times_class_weight(tmp_path):
    labels, weights = np.array([0, 0, 0, 1, 2]), np.array([1, 0, 2.5, 4, 0.5])
    content = table(x=range(5), w=weights, y=labels)
    assert load(tmp_path, content).weights is None
    assert load(tmp_path, content, weight="w").names == ["x"]
    assert load(tmp_path, content, class_weight={"1.0": 3}).weights.tolist() == [1, 1, 1, 3, 1]
    balanced = compute_class_weight("balanced", classes=np.arange(3), y=labels, sample_weight=weights)
    loaded = load(tmp_path, content, weight="w", class_weight="balanced")
    np.testing.assert_allclose(loaded.weights, weights * balanced[labels], rtol=1e-15)
    assert "class '1' has the weight 0" in refusal(tmp_path, table(x=[1, 2], w=[1, 0], y=[0, 1]), weight="w")


def test_a_fraction_is_stratified_seeded_and_independent_of_blocks(tmp_path, monkeypatch):
    content = table(row=range(10_000), y=[int(row % 10 == 0) for row in range(10_000)])

    def held_out(seed):
        loaded = load(tmp_path, content, validation_fraction=0.25, seed=seed)
        features, labels, _ = gather(loaded.data.validation_batches())
        assert np.bincount(labels).tolist() == [2250, 250]
        assert sorted([*features[:, 0], *loaded.features[:, 0]]) == list(range(10_000))
        np.testing.assert_array_equal(gather(loaded.data.batches())[0], loaded.features)
        return features[:, 0].tolist()

    first = held_out(1)
    assert held_out(2) != first
    monkeypatch.setattr(limits, "BLOCK_CHARACTERS", 3000)
    assert held_out(1) == first


def test_nothing_is_learnt_from_held_out_rows(tmp_path):
    rows = np.arange(20)
    gappy = ["" if row % 2 else row**2 for row in rows]
    content = table(row=rows, x=gappy, tag=[f"t{row:02}" for row in rows], y=(rows < 7).astype(int))
    loaded = load(tmp_path, content, validation_fraction=0.5, class_weight="balanced")
    trained = loaded.features[:, 0].astype(int)
    features, _, weights = gather(loaded.data.validation_batches())
    mean = np.mean(trained[trained % 2 == 0] ** 2)
    assert set(features[features[:, 0] % 2 == 1, 1]) == {mean}
    assert loaded.names[2:] == [f"tag=t{row:02}" for row in trained]
    assert not features[:, 2:].any()
    assert np.bincount(loaded.labels, loaded.weights) == pytest.approx([len(trained) / 2] * 2)
    assert weights is None


def test_a_sparse_fraction_stays_sparse(tmp_path, small_blocks):
    content = "".join(f"{row % 2} {row + 1}:1\n" for row in range(40))
    loaded = load(tmp_path, content, validation_fraction=0.2)
    held_out = list(loaded.data.validation_batches())
    assert all(batch.is_sparse for batch in held_out)
    assert (gather(held_out)[0].sum(axis=0) + loaded.features.sum(axis=0)).tolist() == [1] * 40


def test_a_validation_file_is_encoded_as_training_was(tmp_path):
    content = table(x=[1, 3], city=["a", "b"], w=[1, 1], y=["no", "yes"])
    assert open_data(tmp_path, content).validation_batches() is None
    path = str(write(tmp_path, table(Y=["yes", "no"], w=[2, 5], city=["c", "a"], x=["", 9]), "other"))
    data = open_data(tmp_path, content, weight="w", validation=path)
    features, labels, weights = gather(data.validation_batches())
    assert (features.tolist(), labels.tolist(), weights.tolist()) == ([[2, 0, 0], [9, 1, 0]], [1, 0], [2, 5])
    assert "'city' (1, such as 'c')" in "\n".join(map(str, data.notes))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,y\n1,2\n", "line 2, column 'y': the label '2' is none"),
        ("x\n1\n", "lacks the label"),
        ("x,y\n", "no rows"),
    ],
)
def test_a_bad_validation_file_is_refused_before_training(tmp_path, content, expected):
    path = str(write(tmp_path, content, "other"))
    assert expected in refusal(tmp_path, "x,y\n1,0\n2,1\n", validation=path)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_CELLS", 2**13)

    def peak(rows):
        np.save(path := tmp_path / "table.npy", np.arange(rows * 21).reshape(rows, 21) % 2)
        tracemalloc.start()
        try:
            data = open_data(tmp_path, path, label="-1", validation_fraction=0.1)
            assert sum(batch.rows for batch in data.batches()) == 0.9 * rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4_000) * 2 > peak(40_000)
