"""What the plots hold, read back from their artists."""

import math
from dataclasses import replace

import numpy as np
import pytest

from nestcore.records.faults import ChaosFault
from nestcore.records.rounds import Event, Layout
from nestcore.records.run import read_run
from nestcore.records.summary import Tuning
from nestgrad.report import activity, canvas, charts, curves, quality, timeline
from nestgrad.report.activity import SlotState
from tests.nestgrad.analysis.simulated import PAPER, START, write_run


@pytest.fixture
def run(tmp_path):
    return read_run(write_run(tmp_path / "run", PAPER, rounds=20))


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def test_the_papers_figures():
    first, second = (lines(curves.draw_paper_figure(name).axes[0]) for name in curves.PAPER_FIGURES)

    assert (len(first), len(second)) == (3, 8)
    assert np.interp(8, *first["nested, tolerance 3"].get_data()) == pytest.approx(0.713704996)
    assert np.interp(18, *first["uncoded"].get_data()) == pytest.approx(0.662579886)
    assert np.interp(12, *second["fixed, tolerance 4"].get_data()) == pytest.approx(0.612118337)


def test_the_same_plot_is_the_same_bytes(tmp_path):
    for name in ("a.svg", "b.svg"):
        canvas.save(curves.draw_paper_figure("figure-1"), tmp_path / name)
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()


def test_layers_are_shares_of_rounds(run):
    bars = charts.draw_layers([charts.Shown(run, "run", canvas.BLUE, None, "")]).axes[0].patches
    assert [bar.get_height() for bar in bars] == list(np.bincount([line.layer for line in run.rounds]) / 20)


def test_convergence_leaves_out_the_trial_points_of_a_line_search(run):
    rounds = [replace(line, objective=value) for line, value in zip(run.rounds, (4, 9, 2, 1), strict=False)]
    for optimizer, expected in (("lbfgs", [4, 4, 2, 1]), ("auto", [4, 4, 2, 1]), ("gd", [4, 9, 2, 1])):
        shown = charts.Shown(replace(run, rounds=rounds, optimizer=optimizer), "run", canvas.BLUE, None, "")
        by_round, by_time = charts.draw_convergence([shown]).axes
        assert by_round.lines[0].get_ydata().tolist() == expected
        assert by_time.lines[0].get_ydata()[:3].tolist() == [value - 1 for value in expected[:3]]


def test_convergence_leaves_out_the_folds_and_rounds_without_an_objective(run):
    kinds = [
        ("hessian", 1),
        ("folds", 1),
        ("gradient", 4),
        ("hessian", 3),
        ("gradient", math.inf),
        ("information", math.nan),
    ]
    rounds = [replace(run.rounds[i], query=query, objective=value) for i, (query, value) in enumerate(kinds)]
    shown = charts.Shown(replace(run, rounds=rounds, optimizer="auto"), "run", canvas.BLUE, None, "")
    assert charts.draw_convergence([shown]).axes[0].lines[0].get_xydata().tolist() == [[3, 4], [4, 3], [5, 3]]


def test_slot_states(run):
    line = replace(run.rounds[0], progress_s=[[1], [1], [], [1], []], responders=[0], overdue=[3], absent=[4])
    expected = [
        SlotState.USED,
        SlotState.NOT_NEEDED,
        SlotState.BEHIND,
        SlotState.OVERDUE,
        SlotState.ABSENT,
        SlotState.NO_SLOT,
    ]

    assert activity.slot_states(replace(run, faults=None), line, 6) == expected
    expected[2] = SlotState.SILENCED
    assert activity.slot_states(replace(run, faults=replace(PAPER, fail_prob=1)), line, 6) == expected


def bars_of(run, **round_fields):
    line = replace(run.rounds[0], time=START, latency_s=5, retries=0, **round_fields)
    return activity.task_bars(replace(run, faults=None, rounds=[line]), [line], START, START + 5)


def test_only_the_tasks_in_the_sum_are_marked_as_used(run):
    cover = {"progress_s": [[1, 2], [3, 4], []], "layer": 1, "responders": [0, 1]}
    assert bars_of(run, **cover, used=[[0], [0, 1], []]) == {
        SlotState.USED: [(0, 0, 1), (1, 0, 3), (1, 3, 4)],
        SlotState.NOT_NEEDED: [(0, 1, 2)],
        SlotState.BEHIND: [(2, 0, 5)],
    }
    assert len(bars_of(run, **cover, used=None)[SlotState.USED]) == 4


def test_pool_shows_who_took_over_a_stragglers_groups_even_as_a_spare(run):
    flags, used = [[1, 2, 3, 4], [3], [4], []], [[0, 1, 3], [0], [0], []]
    assert bars_of(
        run, layout=Layout("pool", 2, 1), groups=2, own=[2, 1, 0, 0], progress_s=flags, used=used
    ) == {
        SlotState.USED: [(0, 0, 1), (0, 1, 2), (1, 0, 3)],
        SlotState.NOT_NEEDED: [(0, 2, 3)],
        SlotState.TAKEN_OVER: [(0, 3, 4), (2, 0, 4)],
        SlotState.BEHIND: [(1, 3, 5)],
    }


def test_a_worker_that_joins_late_is_no_fault(run):
    rounds = [replace(line, retries=0) for line in run.rounds]
    rounds[0] = replace(rounds[0], absent=[2], events=[Event(START + 1, "ready", 2)])
    rounds[12] = replace(rounds[12], latency_s=99)
    late = replace(run, rounds=rounds)
    assert activity.incidents(late) == []
    assert activity.outages(late) == [(2, -math.inf, START + 1)]
    assert activity.close_up_rounds(late)[2].number == 13


def test_the_close_up_never_spans_the_pause_before_a_resume(run):
    rounds = [replace(line, retries=line.number == 9) for line in run.rounds]
    for index in (7, 10):
        rounds[index] = replace(rounds[index], events=[Event(rounds[index].time, "resumed", None)])
    assert [line.number for line in activity.close_up_rounds(replace(run, rounds=rounds))] == [8, 9, 10]


def test_an_outage_ends_when_the_run_is_resumed_without_that_slot(run):
    lost = replace(run.rounds[0], absent=[7], events=[Event(START + 1, "lost", 7)])
    resumed = replace(run.rounds[1], progress_s=[[1]] * 4, events=[Event(START + 2, "resumed", None)])
    assert activity.outages(replace(run, rounds=[lost, resumed])) == [(7, -math.inf, START + 2)]


def test_the_score_against_c_has_a_place_for_no_penalty():
    folds = [[0.5, 0.7], [0.3, 0.5], [0.4, 0.6]]
    tuning = Tuning([0.01, 1, math.inf], 2, "log_loss", [0.6, 0.4, 0.5], folds, [True, True, False], 1)
    (axes,) = quality.draw_tuning(tuning).axes

    assert lines(axes)["their mean"].get_xydata().tolist() == [[-2, 0.6], [0, 0.4], [2, 0.5]]
    assert lines(axes)["chosen: C = 1"].get_xydata().tolist() == [[0, 0.4]]
    assert lines(axes)["not converged"].get_xydata().tolist() == [[2, 0.5]]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0.01", "1", "inf"]


def test_faults_are_marked_where_they_happened(run):
    tenth = run.rounds[9]
    middle = tenth.time + tenth.latency_s / 2
    run.rounds[0].events.append(Event(START - 1, "ready", 0))
    run.rounds[9] = replace(tenth, absent=[5], events=[Event(middle, "lost", 5)])
    run.chaos.append(ChaosFault(middle, "kill", "worker 5"))
    overview = lines(timeline.draw_overview(run).axes[1])
    rounds = activity.close_up_rounds(run)
    close_up = lines(timeline.draw_close_up(run, rounds).axes[0])

    back = next(index for index in range(10, 20) if run.rounds[index].progress_s[5])
    assert activity.outages(run) == [(5, middle, run.rounds[back].time)]
    assert "worker ready" not in overview
    assert overview["worker lost"].get_xydata()[0] == pytest.approx([10, 5])
    assert overview["chaos fault, by number"].get_xdata()[0] == pytest.approx(10)
    assert [line.number for line in rounds] == [8, 9, 10, 11, 12, 13]
    assert close_up["worker lost"].get_xydata()[0] == pytest.approx([middle - rounds[0].time, 5])


def test_a_long_run_is_drawn_at_a_bounded_size_and_keeps_its_slowest_round(run):
    rounds = [replace(run.rounds[0], number=number, time=START + number) for number in range(1, 4001)]
    rounds[1234] = replace(rounds[1234], latency_s=999)
    strip, lanes = timeline.draw_overview(replace(run, rounds=rounds)).axes

    assert lanes.images[0].get_array().shape == (8, 1500, 3)
    assert strip.patches[0].get_data().values.max() == 999
