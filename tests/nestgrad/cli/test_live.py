import math

from rich.console import Console

from nestcore.messages import Query
from nestgrad.cli.live import LiveView
from nestgrad.mainnode.observer import Loading
from nestgrad.mainnode.settings import Settings
from tests.nestgrad.dashboard.staged import point, pool_round


def shown(view):
    console = Console(width=100, color_system=None)
    with console.capture() as capture:
        console.print(view.render())
    return " ".join(capture.get().split())


def test_loading_in_rows_and_bytes():
    view = LiveView(Settings(2, 1))
    view.loading(Loading(12_345, 2_500_000))
    assert shown(view) == "loading 12,345 rows, 2.5 MB"
    view.loading(Loading(1, 250, 1000))
    assert shown(view) == "loading 1 row, 250 B of 1 kB " + "━" * 6 + "─" * 18


def test_pool_shows_each_workers_own_groups_and_its_help():
    view = LiveView(Settings(3, 1, "pool"))
    view.round_ended(pool_round(1, 3), point(0.5), 0)
    assert "groups 6 1 done for another worker slot 0 ■■+1 slot 1 ■· slot 2 ■■ " in shown(view)
    spare = {"progress_s": [[1, 2], [], [1, 2], [1, 2]], "used": [[0, 1], [], [0, 1], [0, 1]]}
    view.round_ended(pool_round(2, 3, **spare, own=[2, 0, 2, 0], absent=[1]), point(0.5), 0)
    assert "slot 0 ■■ slot 1 ✗✗ slot 2 ■■ slot 3 +2 " in shown(view)


def test_a_task_that_was_left_out_of_its_workers_sum_is_not_shown_as_used():
    view = LiveView(Settings(2, 1, "cover"))
    view.round_ended(pool_round(1, 2, groups=1, progress_s=[[1, 2], [2]], used=[[0], [0]]), point(0.5), 0)
    assert "slot 0 ■▪ slot 1 ■· " in shown(view)


def test_a_round_without_an_objective_leaves_the_last_one_standing():
    view = LiveView(Settings(2, 1, "pool"))
    view.round_ended(pool_round(1, 2), point(0.5), 0)
    view.round_ended(pool_round(2, 2, query=Query("product")), point(math.nan), 0)
    assert shown(view).startswith("round 2 Hessian product objective 0.5 gradient 5.0e-03, goal 1e-07")
