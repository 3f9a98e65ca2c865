import numpy as np
import pandas as pd
import pytest

from nestcore.errors import InputError
from nestdata.encoding.groups import Groups
from nestdata.intake.training import open_training_data
from nestdata.options import DataOptions, Quantity


def column(tmp_path, source, name, folds=0, **options):
    data = open_training_data(str(source), DataOptions(**options), tmp_path, folds)
    return np.concatenate([getattr(batch, name) for batch in data.batches()]), data.encoding


def table(groups):
    return pd.DataFrame({"x": np.sin(np.arange(len(groups))), "g": groups, "y": np.arange(len(groups)) % 2})


@pytest.mark.parametrize(
    "groups",
    [
        ["7", "007", "7.5", "-7", "NA7"],
        [2**60, 2**60 + 1, 0, 5, 6],
        [0.5, 1.0, 1.5, 2.0, 2.5],
        pd.date_range("2020-01-01", periods=5).tolist(),
    ],
)
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_different_cells_are_different_clusters_and_no_feature(tmp_path, groups, kind):
    getattr(table(groups * 4), f"to_{kind}")(path := tmp_path / f"t.{kind}", index=False)
    clusters, encoding = column(tmp_path, path, "clusters", cluster_by="g")
    assert sorted(clusters[:5]) == [0, 1, 2, 3, 4]
    assert clusters.tolist() == clusters[:5].tolist() * 4
    assert encoding.features == ["x"]


def test_a_whole_number_is_one_cluster_however_each_file_writes_it(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    table([1, 2, 2, 1]).to_csv(folder / "a.csv", index=False)
    table(["1.0", "2", "other", "1"]).to_csv(folder / "b.csv", index=False)
    clusters, encoding = column(tmp_path, folder, "clusters", cluster_by="g", categorical=("g",))
    assert pd.factorize(clusters)[0].tolist() == [0, 1, 1, 0, 0, 1, 2, 0]
    assert "g=other" in encoding.features


def test_a_group_stays_in_one_fold(tmp_path):
    groups = np.random.default_rng(0).integers(0, 31, 600)
    table(groups).to_csv(path := tmp_path / "t.csv", index=False)
    folds, _ = column(tmp_path, path, "folds", 3, fold_by="g")
    pairs = set(zip(groups, folds, strict=True))
    assert len(pairs) == 31
    assert sorted(np.bincount([fold for _, fold in pairs])) == [10, 10, 11]


def test_neither_a_period_in_the_keys_nor_anything_but_the_seed_picks_the_fold():
    keys = np.arange(1000)
    first, second = (Groups.of([keys], "--fold-by").folds(keys, 5, seed) for seed in (0, 1))
    assert np.bincount(first[::5]).min() > 20
    assert 0.1 < (first == second).mean() < 0.3


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ([1, 2, None, 1], {"cluster_by": "g"}, "line 4, column 'g': the cell is missing"),
        (["1", "2", "NA", "1"], {"cluster_by": "g"}, "line 4, column 'g': the cell is missing"),
        ([1, 1, 1, 1], {"cluster_by": "g"}, "needs from 2 to"),
        ([1, 2, 1, 2], {"fold_by": "g", "folds": 3}, "has only 2 groups"),
        ([1, 2, 0, 0], {"exposure": "g"}, "line 5, column 'g': the exposure is 0, but the label is not"),
        ([1, -2, 1, 1], {"exposure": "g"}, "line 3, column 'g': the exposure is '-2'"),
    ],
)
def test_what_cannot_be_used_is_refused(tmp_path, cells, options, message):
    table(cells).to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match=message):
        column(tmp_path, path, "labels", quantity=Quantity("poisson", 0), **options)
