from nestgrad.mainnode.loading.board import Board


def test_each_lane_works_through_its_own_run_and_then_helps_from_the_far_end():
    board = Board(9, 3)
    assert [board.take(1, 0) for _ in range(5)] == [3, 4, 5, 2, 8]
    assert [board.take(0, 0), board.take(7, 0)] == [0, 7]


def test_an_overdue_errand_is_repeated_ever_more_rarely_and_counts_once():
    board = Board(2, 2)
    assert [board.take(0, 0), board.take(1, 0)] == [0, 1]
    assert board.answered(1, took_s=1)
    assert [board.take(1, now) for now in (1.9, 2, 5.9, 6)] == [None, 0, None, 0]
    assert [board.answered(0, 1), board.answered(0, 9), board.is_done] == [True, False, True]


def test_the_errand_of_a_worker_that_left_is_free_at_once():
    board = Board(1, 1)
    board.abandoned(board.take(0, 3.0), 3.0)
    assert board.take(1, 3.0) == 0


def test_after_a_fault_only_earlier_errands_matter():
    board = Board(4, 2)
    assert board.take(1, 0) == 2
    board.answered(2, 1)
    board.drop_after(2)
    assert [board.take(1, 0) for _ in range(3)] == [1, 0, None]
    assert not board.is_done
