import logging
import os

import pytest

from nestgrad.chaos.scenario import shipped_names
from nestgrad.cli import main
from nestgrad.cli.logs import PACKAGES
from tests.nestgrad.chaos.runs import write_scenario


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for logger in map(logging.getLogger, PACKAGES):  # the command sets these, and other tests follow
        for name in ("handlers", "propagate", "level"):
            monkeypatch.setattr(logger, name, getattr(logger, name))

    def run(*arguments, expect=0):
        assert main.run(["chaos", *map(str, arguments)]).exit_code == expect
        return capsys.readouterr()

    return run


def test_every_listed_scenario_has_a_schedule(run):
    listed = [line.split()[0] for line in run("--list").out.splitlines()]
    assert listed == shipped_names()
    assert all(run("--scenario", name, "--dry-run").out.startswith("after ") for name in listed)


def test_the_printed_seed_replays_the_schedule(run):
    first = run("--dry-run")
    seed = int(first.err.split()[-1])
    assert run("--dry-run", "--seed", seed).out == first.out != run("--dry-run", "--seed", seed + 1).out


def test_the_command_line_overrides_the_scenario(run):
    def targets(*options):
        lines = run("--scenario=soak", "--dry-run", *options).out.splitlines()
        return {line.split("worker ")[1][0] for line in lines if "worker" in line}

    assert targets() == set("012345")
    assert targets("--workers=2", "--spares=0") == {"0", "1"}


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ('workers = "many"', "workers: 'many' is not a valid integer"),
        ("workers = 2.5", "workers: '2.5' is not a valid integer"),
        ("tolerance = 6", "tolerance must be from 0 to 5"),
        ("fail-prob = 2", "fail-prob must be a probability"),
        ("stall-timeout = nan", "stall-timeout: nan is not above 0"),
    ],
)
def test_a_bad_option_in_a_scenario_is_blamed_on_its_file(run, tmp_path, option, message):
    path = write_scenario(tmp_path, f'fault = "kill"\n[options]\n{option}')
    assert f"{path}, [options]: {message}" in run("--scenario", path, expect=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--scenario=sook"], "give a TOML file or one of "),
        (["--tolerance=9"], "--tolerance must be from 0 to 5"),
        (["--delay-trace=absent.csv"], "cannot read the delay trace absent.csv"),
        (["--scheme=all", "absent.csv"], "absent.csv"),
        (["--fail-prob=1"], "no round could ever end"),
        (["absent.csv"], "absent.csv"),
        (["-"], "can be read only once"),
        (["--compose=absent.yml", "sample:iris"], "--compose absent.yml is not a file"),
    ],
)
def test_bad_input_gets_one_error_and_leaves_no_folder(run, tmp_path, arguments, message):
    assert message in run(*arguments, "--out=run", expect=2).err.splitlines()[-1]
    assert not os.listdir(tmp_path)


def test_an_earlier_run_is_replaced_only_on_request_and_only_for_good_input(run, tmp_path):
    (tmp_path / "summary.json").write_text("precious")
    assert "is not empty: use --overwrite" in run("--out=.", expect=2).err
    run("absent.csv", "--out=.", "--overwrite", expect=2)
    run("sample:iris", "--compose=absent.yml", "--out=.", "--overwrite", expect=2)
    assert (tmp_path / "summary.json").read_text() == "precious"
