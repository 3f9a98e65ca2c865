from nestgrad.mainnode.loading.work_queue import WorkQueue


def test_each_worker_works_through_its_own_stretch_and_then_helps_from_the_far_end():
    work = WorkQueue(9, 3)
    assert [work.take(1, 0) for _ in range(5)] == [3, 4, 5, 2, 8]
    assert [work.take(0, 0), work.take(7, 0)] == [0, 7]


def test_an_overdue_piece_is_repeated_ever_more_rarely_and_counts_once():
    work = WorkQueue(2, 2)
    assert [work.take(0, 0), work.take(1, 0)] == [0, 1]
    assert work.finished(1, took_s=1)
    assert [work.take(1, now) for now in (1.9, 2, 5.9, 6)] == [None, 0, None, 0]
    assert [work.finished(0, 1), work.finished(0, 9), work.is_done] == [True, False, True]


def test_the_piece_of_a_worker_that_left_is_free_at_once():
    work = WorkQueue(1, 1)
    work.abandoned(work.take(0, 3.0), 3.0)
    assert work.take(1, 3.0) == 0


def test_after_a_fault_only_earlier_pieces_matter():
    work = WorkQueue(4, 2)
    assert work.take(1, 0) == 2
    work.finished(2, 1)
    work.drop_after(2)
    assert [work.take(1, 0) for _ in range(3)] == [1, 0, None]
    assert not work.is_done
