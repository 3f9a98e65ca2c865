import json
import math
import re

import pytest

from nestgrad.dashboard import state as state_module
from nestgrad.dashboard import watching
from nestgrad.dashboard.state import RunState
from nestgrad.mainnode.cluster.instructions import Announce
from nestgrad.mainnode.cluster.membership import WorkerView
from nestgrad.mainnode.observer import Loading
from tests.mainnode.serving.test_monitoring import get, scrape
from tests.nestgrad.dashboard.staged import staged


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(state_module, "_FRESH_S", 0)
    monkeypatch.setattr(state_module, "_FAREWELL_S", 0)


def ask(stage):
    return json.loads(get(stage.watch.address.port, "/api/state")[1], parse_constant=pytest.fail)


def test_from_loading_through_a_shortage_to_the_end():
    with staged(3) as stage:
        stage.tell("loading", Loading(10, 200, 800))
        state = ask(stage)
        assert (state["phase"], state["round"], state["data"]) == ("loading", 0, "churn.csv")
        assert state["loading"] == {"rows": 10, "bytes": 200, "total_bytes": 800}

        stage.running = 1, 30.0, [2, 0, 1]
        state = ask(stage)
        assert (state["phase"], state["running"]) == (
            "training",
            {"round": 1, "age_s": 30, "tasks": [2, 0, 1]},
        )

        stage.running = None
        stage.play(1, 0.7)
        stage.play(2, math.inf, straggler=2)
        stage.workers.insert(0, WorkerView("idle", "", None, "spare"))
        stage.lose(1)
        state = ask(stage)
        assert (state["phase"], state["round"], state["objective"]) == ("training", 2, 0.7)
        assert [list(worker.values()) for worker in state["workers"]] == [
            [0, "worker-0", "zone-0", "ready", 0],
            [1, "worker-1", "zone-1", "lost", 0.5],
            [2, "worker-2", "zone-0", "ready", 0.5],
            [None, "idle", "", "spare", None],
        ]
        assert state["timeline"][0]["flags_us"] == [[10_000, 20_000, 30_000], [14_000], [10_000, 20_000]]

        stage.tell("announced", Announce("waiting", None, "waiting for 1 more worker"))
        assert ask(stage)["phase"] == "waiting"
        stage.workers.append(WorkerView("new", "", 1, "loading"))
        assert ask(stage)["phase"] == "training"

        stage.watch.finished({"rounds": 2, "objective": 0.6, "converged": True, "reason": "it is flat"})
        stage.workers.clear()
        state = ask(stage)
        assert (state["phase"], state["result"]) == ("finished", {"converged": True, "reason": "it is flat"})
        assert state["workers"][1]["name"] == "new"


def test_a_wrong_worker_stays_named_after_its_event_has_scrolled_away():
    with staged(3) as stage:
        stage.tell("announced", Announce("wrong", 1, "worker-1 in slot 1 is wrong", "worker-1"))
        for _ in range(50):
            stage.tell("announced", Announce("retry", None, "round 1 is issued again"))
        assert ask(stage)["wrong_workers"] == ["worker-1"]
        metrics = get(stage.watch.address.port, "/metrics")[1]
        assert 'nestgrad_workers_wrong_total{worker="worker-1"} 1' in str(metrics)


@pytest.mark.parametrize(("error", "phase"), [(ValueError, "failed"), (KeyboardInterrupt, "stopped")])
def test_it_gives_out_no_cell_coefficient_or_credential(error, phase, monkeypatch):
    def run():
        with staged(2, data="s3://key:se/cr?et@bucket/table") as stage:
            stage.play(1)
            stage.lose(1, "line 7 holds 'Jane'")
            stage.play(2)
            raise error("line 7 holds 'Jane'")

    last_answers = []
    monkeypatch.setattr(RunState, "let_viewers_catch_up", lambda state: last_answers.append(state.render()))
    with pytest.raises(error):
        run()
    answer = last_answers[0].decode()
    assert (json.loads(answer)["phase"], json.loads(answer)["round"]) == (phase, 2)
    assert not re.search(r"Jane|key|se/|cr\b|0\.123456\b|0\.654321\b", answer)


def test_a_long_run_on_a_large_cluster_has_a_small_state_that_keeps_its_extremes():
    with staged(256) as stage:
        for number in range(1, 501):
            stage.play(
                number, 1 / number, groups=8 if number > 490 else 1, latency_s=9 if number == 77 else 1
            )
        state = ask(stage)
    history = state["history"]
    assert len(json.dumps(state)) < 100_000
    assert len(history["round"]) == 125
    assert (history["round"][-1], history["objective"][-1], max(history["slowest_s"])) == (500, 1 / 500, 9)
    assert state["mean_round_s"] == pytest.approx(508 / 500)
    assert state["timeline"][-1]["round"] == 500


def test_spares_at_work_have_a_lane_and_metrics_but_never_straggle():
    with staged(2) as stage:
        stage.play(1, progress_s=[[1, 2], [], [1], []], used=[[0, 1], [], [0], []], own=[2, 0, 0, 0], layer=3)
        (line,), metrics = ask(stage)["timeline"], scrape(stage.watch.address.port)
    assert (len(line["flags_us"]), line["behind"]) == (4, [1])
    assert [metrics[f"nestgrad_slot_tasks_total/{slot}"] for slot in range(4)] == [2, 0, 1, 0]
    assert [metrics.get(f"nestgrad_slot_straggles_total/{slot}") for slot in range(4)] == [0, 1, None, None]
    assert metrics["nestgrad_rounds_total/3"] == 1


def test_a_further_run_starts_afresh():
    with staged(2) as stage:
        stage.play(5)
        stage.watch.begin(stage.settings, "sample:iris")
        state = ask(stage)
    assert (state["round"], state["timeline"], state["data"]) == (0, [], "sample:iris")


def test_the_page_needs_only_files_that_the_port_serves():
    with staged(2) as stage:
        waiting, seen = ["/"], set()
        while waiting:
            seen.add(path := waiting.pop())
            status, body = get(stage.watch.address.port, path)
            assert status == 200, path
            named = re.findall(r'(?:href=|src=|from |fetch\()"(?:\./)?([^"]+)"', body)
            waiting += {f"/{name}" for name in named} - seen
    assert {"/page.css", "/charts.js", "/api/state"} < seen


def test_without_the_option_nothing_is_observed():
    with watching(None, None, None, "data.csv") as watch:
        watch.finished({})
    assert watch.observers == []
