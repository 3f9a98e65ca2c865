"""A formula gives the same design and the same rows, whoever reads."""

import numpy as np
import pandas as pd
import pytest

from nestcore.errors import InputError

pytestmark = pytest.mark.usefixtures("small_pieces")

FORMULA = "y ~ bs(log(x), df=5):a + a * b + qcut(x, 3) + poly(x, 2) + offset(sqrt(x))"


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    columns = {"a": random.choice([*"pqr"], 900), "b": np.sort(random.choice([*"uv"], 900))}
    return pd.DataFrame(columns).assign(x=random.lognormal(size=900), y=random.integers(2, size=900))


def test_workers_learn_and_expand_what_the_main_node_does(rig, tmp_path, frame):
    frame.to_csv(path := tmp_path / "data.csv", index=False)
    helpers, found = [rig.helper(tmp_path) for _ in range(2)], []
    for read_by in ("mainnode", "workers"):
        with rig.loaded(path, read_by, formula=FORMULA, is_penalised=False, validation_fraction=0.2) as data:
            found.append((data.encoding.to_json(), data.dataset.fingerprint))
            found.append(rig.rows(helpers[0], data.dataset).tolist())
            assert (data.bytes_served == 0) == (read_by == "workers")
    assert found[:2] == found[2:]


def test_a_worker_names_the_line_that_has_no_logarithm(rig, tmp_path, frame):
    frame.assign(x=frame.x.mask(frame.index == 700, 0)).to_csv(path := tmp_path / "data.csv", index=False)
    rig.helper(tmp_path), rig.helper(tmp_path)
    with (
        pytest.raises(InputError, match=r"line 702: .* log\(0\)"),
        rig.loaded(path, "workers", formula=FORMULA),
    ):
        pass
