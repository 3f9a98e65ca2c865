import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from nestcore.errors import InputError
from nestgrad.mainnode.algebra.mixing import Mixing
from nestgrad.mainnode.optimisers.state import Descent, LoopState, Measurement, Pair, State, Sums
from nestgrad.mainnode.position import Position
from nestgrad.mainnode.run.checkpoint import Checkpoint
from nestgrad.mainnode.settings import Settings

STORED = Path(__file__).parent / "format-1"
SETTINGS = Settings(workers=2, tolerance=1)
START = Position()


def test_all_of_a_position_comes_back(tmp_path):
    x, mixing = np.ones((2, 1)), Mixing(np.array([0]), np.array([[1.0], [-2.0]]))
    pairs = tuple(Pair(x * index, -x) for index in range(12))
    measurement, progress = Measurement("full", np.arange(7.0), x, 0.5, 0.25), LoopState(True, stalls=2)
    state = State(3, x, mixing, Sums(0.5, x), measurement, pairs, progress, descent=Descent(x[:, 0]))
    position = Position(state, 7, 1, 0.25, {"done": [1, 2]}, {"x": np.arange(3.0)})
    Checkpoint("rows", SETTINGS.to_json(), position).save(tmp_path / "checkpoint.npz")
    loaded = Checkpoint.load(tmp_path / "checkpoint.npz").position
    np.testing.assert_equal(asdict(loaded.state), asdict(state))
    assert loaded.state.progress == progress
    np.testing.assert_equal({**vars(loaded), "state": None}, {**vars(position), "state": None})


def test_the_first_releases_default_optimiser_resumes_as_todays():
    stored = Checkpoint.load(STORED / "run/checkpoint.npz")
    stored = replace(stored, settings={**stored.settings, "optimizer": "lbfgs"})
    assert stored.other_settings(SETTINGS.to_json()) == []
    assert replace(stored, format=2).other_settings(SETTINGS.to_json()) == [
        "--optimizer was lbfgs and is now auto"
    ]
    assert stored.other_settings(replace(SETTINGS, family="poisson").to_json()) == [
        "--family was logistic and is now poisson"
    ]


@pytest.mark.parametrize(
    ("before", "after", "differences"),
    [
        ({}, {"workers": 5, "tolerance": 2, "scheme": "pool", "tol": 0.1, "standard_errors": True}, []),
        ({"optimizer": "gd", "learning_rate": 0.1}, {"learning_rate": 0.2}, []),
        ({"optimizer": "newton", "learning_rate": 0.1}, {"learning_rate": None}, []),
        ({"optimizer": "gd"}, {"learning_rate": 0.2}, ["--learning-rate was None and is now 0.2"]),
        ({"Cs": (0.1, 1.0)}, {"Cs": (0.1, 2.0)}, ["--C was 0.1,1.0 and is now 0.1,2.0"]),
    ],
)
def test_what_may_change(before, after, differences):
    stored = Checkpoint("rows", replace(SETTINGS, **before).to_json(), START)
    assert stored.other_settings(replace(SETTINGS, **before | after).to_json()) == differences


def test_damage_anywhere_in_a_checkpoint_is_noticed_or_harmless(tmp_path):
    sound, path = (STORED / "run/checkpoint.npz").read_bytes(), tmp_path / "checkpoint.npz"
    expected = Checkpoint.load(STORED / "run/checkpoint.npz")
    refusals = 0
    for at in range(0, len(sound), 7):
        for damaged in (sound[:at], sound[:at] + bytes([sound[at] ^ 0x41]) + sound[at + 1 :]):
            path.write_bytes(damaged)
            try:
                loaded = Checkpoint.load(path)
            except InputError:
                refusals += 1
            else:
                assert loaded.settings == expected.settings
                np.testing.assert_equal(asdict(loaded.position.state), asdict(expected.position.state))
    assert refusals > len(sound) / 7


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "checkpoint.npz", header=np.frombuffer(json.dumps({"format": 4}).encode(), np.uint8))
    with pytest.raises(InputError, match="upgrade nestgrad"):
        Checkpoint.load(tmp_path / "checkpoint.npz")
