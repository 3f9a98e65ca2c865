"""`--resume` of a run that has nothing left to do."""

import numpy as np
import pytest

from tests.support import nestgrad, read_json, read_rounds


def test_it_reports_todays_validation_data_and_column_names(services):
    header, *rows = services.data.read_text().splitlines()
    test, out = services.folder / "test.csv", services.out
    command = ["train", services.data, "--out", out, "--resume"]
    test.write_text("\n".join([header, *rows[:50]]))
    nestgrad(*command, "--validation", test)
    before, rounds = read_json(out / "model.json"), read_rounds(out)

    header = header.replace("a,b,", "age,bonus,")
    services.data.write_text("\n".join([header, *rows]))
    test.write_text("\n".join([header, *rows[50:]]))
    assert "on 153 rows" in nestgrad(*command, "--validation", test).stdout

    model = read_json(out / "model.json")
    assert model["features"] == ["age", "bonus", "c", "d"]
    assert (model["coef"], read_rounds(out)) == (before["coef"], rounds)
    scores = services.X[50:] @ model["coef"][0] + model["intercept"]
    log_loss = np.mean(np.logaddexp(0, scores) - services.y[50:] * scores)
    assert read_json(out / "summary.json")["validation"]["log_loss"] == pytest.approx(log_loss)
    assert "validation" not in nestgrad(*command).stdout
