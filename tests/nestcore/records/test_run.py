import math
from dataclasses import asdict

import pytest

from nestcore.errors import InputError
from nestcore.records.run import read_run
from tests.nestgrad.analysis.simulated import PAPER, edit_json, edit_round, write_run


@pytest.fixture
def folder(tmp_path):
    return write_run(tmp_path / "run", PAPER, rounds=5)


def test_a_finished_run(folder):
    run = read_run(folder)

    assert (run.scheme, run.workers, run.tolerance, run.faults) == ("nested", 8, 3, PAPER)
    assert [line.number for line in run.rounds] == [1, 2, 3, 4, 5]
    assert run.outcome.reason == "reached --max-iter"
    assert read_run(folder / "rounds.jsonl") == run


def test_a_killed_run_has_no_summary_and_a_torn_line(folder):
    (folder / "summary.json").unlink()
    log = folder / "rounds.jsonl"
    log.write_bytes(log.read_bytes()[:-30])
    run = read_run(folder)

    assert run.outcome is None
    assert len(run.rounds) == 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_again_on_windows(folder, encoding):
    expected = read_run(folder)
    for path in folder.iterdir():
        path.write_text(path.read_text() + "\n\n", encoding=encoding, newline="\r\n")
    assert read_run(folder) == expected


@pytest.mark.parametrize("objective", [None, math.inf, math.nan])
def test_a_diverged_objective(folder, objective):
    edit_round(folder, 2, objective=objective)
    assert math.isnan(read_run(folder).rounds[1].objective)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"latency_s": "fast"}, '"latency_s" holds "fast", not a number of seconds'),
        ({"latency_s": math.nan}, '"latency_s" holds NaN'),
        ({"retries": True}, '"retries" holds true'),
        ({"absent": [8]}, '"absent" holds 8, not a whole number from 0 to 7'),
        ({"progress_s": [[1.0]]}, "lists 1 slots, but the run has 8"),
        ({"events": [{"kind": "lost"}]}, '"time" is missing'),
        ({"events": [3]}, "expected a JSON object"),
        ({"format": 3}, "upgrade nestgrad"),
    ],
)
def test_a_bad_field_is_named_with_its_line(folder, change, message):
    edit_round(folder, 3, **change)
    with pytest.raises(InputError, match=f"rounds.jsonl, line 3: .*{message}"):
        read_run(folder)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("rounds.jsonl", b"", "no finished round"),
        ("rounds.jsonl", b'{"format": 1, "rou\n{}\n', "line 1: not valid JSON"),
        ("rounds.jsonl", b'{"a": "\xe9"}\n', "byte 7: not UTF-8"),
        ("summary.json", b"[]", "expected a JSON object"),
        ("summary.json", b'{"format": 1}', '"settings" is missing'),
        ("faults.jsonl", b'{"format": 1, "time": 5}\n', 'line 1: "fault" is missing'),
    ],
)
def test_a_damaged_file(folder, name, content, message):
    (folder / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_run(folder)


def test_only_the_rate_may_be_null(folder):
    edit_json(folder / "summary.json", faults=asdict(PAPER) | {"delay_rate": None})
    assert read_run(folder).faults.delay_rate == math.inf
    edit_json(folder / "summary.json", faults=asdict(PAPER) | {"delay_shift": None})
    with pytest.raises(InputError, match='"delay_shift" holds null'):
        read_run(folder)


def test_not_a_run(tmp_path):
    with pytest.raises(InputError, match="holds neither"):
        read_run(tmp_path)
    with pytest.raises(InputError, match="is not a folder"):
        read_run(tmp_path / "missing")
