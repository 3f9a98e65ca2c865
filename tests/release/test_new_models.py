"""A release that is given one of today's models predicts rightly with it, or refuses it."""

import pytest

from tests.support import nestgrad


@pytest.mark.parametrize(
    "options", [("--family", "poisson"), ("--offset", "z"), ("--standard-errors",)], ids=str
)
def test_a_release_refuses_only_what_it_would_predict_wrongly(
    first_release, second_release, tmp_path, options
):
    (data := tmp_path / "data.csv").write_text("x,z,y\n1,2,0\n2,1,1\n3,1,0\n4,0.5,1\n")
    nestgrad("train", data, "--workers", 1, "--out", tmp_path / "run", *options)
    command = "predict", tmp_path / "run", data
    today = nestgrad(*command).stdout
    assert second_release.run(*command).stdout == today
    if options == ("--standard-errors",):
        assert first_release.run(*command).stdout == today
    else:
        assert "has format 2" in first_release.run(*command, expect=2).stderr
