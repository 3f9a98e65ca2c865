"""What is written is what is read."""

import json
import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.messages import Query
from nestcore.records.audit import Answer, AuditLog, read_answer
from nestcore.records.faults import ChaosFault, append_fault, read_faults
from nestcore.records.files import RunFiles
from nestcore.records.rounds import Event, Layout, Round, RoundLog, name_layout, read_rounds
from nestcore.records.run import read_run
from nestcore.records.storage import write_json
from nestcore.records.summary import (
    Description,
    Outcome,
    Summary,
    Tuning,
    read_summary,
    write_description,
    write_summary,
)

NESTED, POOL = Layout("nested", 2, 1), Layout("pool", 3, 1)


def description(layout):
    settings = {"scheme": layout.scheme, "workers": layout.workers, "tolerance": layout.tolerance}
    faults = Faults(delay_shift=0.5, delay_trace="gone.csv")
    return Description("rows.csv", 10, 2, 0, 160, settings | {"seed": 1, "optimizer": "auto"}, faults)


def round_of(number, layout, **changes):
    flags = [[0.25]] * layout.workers
    line = Round(number, 5.0, 0.5, 0.25, 0, 0, 0.75, flags, [0, 1], [], [], [Event(4.0, "ready", 1)], layout)
    return replace(line, **changes)


def append(path, last_round, *rounds):
    log = RoundLog(path, last_round)
    for line in rounds:
        log.append(line)
    log.close()


def test_a_summary_with_everything_in_it(tmp_path):
    tuning = Tuning([0.1, math.inf], 2, "deviance", [1.5, 3.5], [[1, 2], [3, 4]], [True, False], math.inf)
    curves = [{"calibration": [[0.5, 0.25]]}]
    outcome = Outcome(
        True, "why", 0.5, 0.6, 2.0, {"rows": 4, "deviance": 1.5}, 3, 5, 1, 2, 0.1, 0.25, 99, ["separated"],
        1.25, curves, tuning, {"table": []},
    )  # fmt: skip
    write_summary(tmp_path / "summary.json", summary := Summary(description(POOL), outcome))
    assert read_summary(tmp_path / "summary.json") == summary


def test_what_is_undefined_is_null_on_disk_and_nan_in_python(tmp_path):
    outcome = Outcome(False, "diverged", math.nan, math.inf, 1.0, {"auc": None})
    write_summary(path := tmp_path / "summary.json", Summary(description(NESTED), outcome))
    stored, read = json.loads(path.read_text(), parse_constant=pytest.fail), read_summary(path).outcome
    assert (stored["log_loss"], stored["objective"], stored["faults"]["delay_rate"]) == (None, None, None)
    assert np.isnan([read.log_loss, read.objective, read.validation["auc"]]).all()


def test_a_run_may_change_its_layout_at_each_resume(tmp_path):
    files = RunFiles(tmp_path)
    first = [round_of(1, NESTED, query="hessian"), round_of(2, NESTED), round_of(3, NESTED)]
    helped = {
        "progress_s": [[0.1, 0.2, 0.3]] * 4,
        "used": [[0, 2]] * 4,
        "own": [2, 2, 2, 0],
    }  # a spare works too
    pooled = round_of(4, POOL, groups=2, layer=2, responders=[0, 3], **helped)
    append(files.rounds, 0, *first, round_of(4, NESTED))
    name_layout(files.rounds, NESTED)
    append(files.rounds, 3, pooled)
    name_layout(files.rounds, POOL)
    write_description(files.run, description(last := Layout("cover", 2, 0)))
    append(files.rounds, 4, round_of(5, last))

    run = read_run(tmp_path)
    assert run.rounds == [*first, pooled, round_of(5, last)]
    assert (run.layout, run.classes) == (last, 0)
    parts = [(part.layout, [line.number for line in part.rounds]) for part in run.parts()]
    assert parts == [(NESTED, [2, 3]), (NESTED, [1]), (POOL, [4]), (last, [5])]
    # The first release would take the earlier rounds for `cover`, so their format is one that it refuses.
    assert [json.loads(line)["format"] for line in files.rounds.read_text().splitlines()] == [2, 2, 2, 2, 1]


def test_only_pool_may_have_more_slots_than_workers(tmp_path):
    append(path := tmp_path / "rounds.jsonl", 0, round_of(1, POOL))
    with pytest.raises(InputError, match="lists 3 slots, but the run has 2"):
        read_rounds(path, NESTED)


def test_an_audited_query_keeps_every_bit(tmp_path):
    theta, directions = np.array([0.1, math.nan]), np.arange(6.0).reshape(2, 3) / 7
    log = AuditLog(path := tmp_path / "audit.jsonl")
    log.append(Answer(1, theta, np.ones(3)))
    log.append(
        Answer(2, theta, np.full(5, math.inf), Query("information", 5, {"design": True}, {"d": directions}))
    )
    log.close()
    plain, other = (read_answer(line, "here") for line in path.read_bytes().splitlines())

    assert json.loads(path.read_bytes().splitlines()[0]).keys() == {"format", "round", "theta", "decoded"}
    assert (plain.query.kind, plain.theta.tobytes()) == ("gradient", theta.tobytes())
    assert (other.query.kind, other.query.size, other.query.options) == ("information", 5, {"design": True})
    np.testing.assert_array_equal(other.query.arrays["d"], directions)


def test_faults(tmp_path):
    faults = [ChaosFault(1.5, "kill", "worker 2", 0), ChaosFault(2.5, "kill-main", "main node")]
    for fault in faults:
        append_fault(tmp_path / "faults.jsonl", fault)
    assert read_faults(tmp_path / "faults.jsonl") == faults


def test_arrays_are_written_as_the_lists_that_they_stand_for(tmp_path):
    long, gaps = np.arange(40_000.0).reshape(2, -1), np.ma.masked_invalid([[1.0, math.nan]])
    others = {"empty": [], "nested": [[], [{"a": ("é", 1)}], {}], "mixed": [1, [2]], "keys": {1: 2}}
    write_json(path := tmp_path / "model.json", {"coef": long, "errors": {"coef": gaps}, **others})
    expected = {"coef": long.tolist(), "errors": {"coef": [[1.0, None]]}, **json.loads(json.dumps(others))}
    assert json.loads(path.read_text()) == expected


def test_many_coefficients_take_no_more_memory_to_write_than_few(tmp_path):
    def peak(count):
        coef = np.random.default_rng(0).normal(size=(1, count))
        tracemalloc.start()
        write_json(tmp_path / "model.json", {"coef": coef})
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(160_000) < 1.2 * peak(40_000)
