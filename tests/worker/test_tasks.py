import math

import numpy as np
import pytest

from nestcore.delays import Faults
from nestcore.errors import ProtocolError
from nestcore.messages import Assign, Grant, Problem, Progress, Result, Terminate
from nestgrad.worker.tasks import InjectedCrashError, TaskLoop

THETA = np.ones((2, 1))
ROWS = (np.array([1.0]), np.array([2.0, 3.0]), np.array([4.0, 5.0, 6.0]))


def task_loop(signals=True, **faults):
    """Three tasks of two blocks each, whose partial gradients are 1, 10 and 100."""
    tasks = [lambda theta, size=size: iter([None, np.full(3, size)]) for size in (1.0, 10.0, 100.0)]
    return TaskLoop(
        Grant(1, 0, dict.fromkeys(range(3), ()), ROWS, signals, Problem(1, 2), 0),
        dict(enumerate(tasks)),
        Faults(**faults),
    )


def told(reports):
    return ["flag" if isinstance(r, Progress) else (r.tasks, r.vector[0]) for r in reports]


def run(loop, now=0.0):
    reports = []
    while loop.wake_at <= now:
        reports += loop.step(now)
    return told(reports)


def test_flags_carry_no_gradient_and_terminate_may_come_again():
    loop = task_loop()
    loop.receive(Assign(1, THETA), 0)
    assert run(loop) == ["flag"] * 3
    assert told(loop.receive(Terminate(1, 2), 0)) == [(2, 32)]
    assert told(loop.receive(Terminate(1, 3), 0)) == [(3, 654)]
    assert told(loop.receive(Terminate(1, 3, plain=True), 0)) == [(3, 111)]
    assert loop.receive(Terminate(1, 2), 0) == []


def test_terminate_stops_a_task_between_blocks_and_a_larger_count_resumes_it():
    loop = task_loop()
    loop.receive(Assign(1, THETA), 0)
    assert told([report for _ in range(3) for report in loop.step(0)]) == ["flag"]
    assert told(loop.receive(Terminate(1, 1), 0)) == [(1, 1)]
    assert loop.wake_at == math.inf
    loop.receive(Terminate(1, 2), 0)
    assert told(loop.step(0)) == ["flag", (2, 32)]


def test_without_signalling_the_result_follows_the_last_task():
    loop = task_loop(signals=False)
    loop.receive(Assign(1, THETA), 0)
    assert run(loop) == ["flag", "flag", "flag", (3, 654)]


def test_a_new_round_drops_old_work_and_a_repeated_one_keeps_it():
    loop = task_loop(delay_shift=10)
    loop.receive(Assign(1, THETA), 0)
    loop.receive(Assign(1, None, attempt=1), 9)
    assert run(loop, 10) == ["flag"]
    loop.receive(Assign(2, THETA), 11)
    assert loop.receive(Terminate(1, 1), 11) == loop.receive(Assign(1, THETA, attempt=2), 11) == []
    assert loop.wake_at == 21


def test_late_timers_do_not_add_up():
    loop = task_loop(delay_shift=10)
    loop.receive(Assign(1, THETA), 0)
    run(loop, 10.5)
    assert loop.wake_at == 20


def test_a_certain_crash_comes_before_any_result_at_varying_points():
    flags_sent = set()
    for number in range(1, 40):
        loop, reports = task_loop(signals=False, crash_prob=1), []
        loop.receive(Assign(number, THETA), 0)
        with pytest.raises(InjectedCrashError):
            reports.extend(report for _ in range(6) for report in loop.step(0))
        assert not any(isinstance(report, Result) for report in reports)
        flags_sent.add(len(reports))
    assert flags_sent == {0, 1, 2}


@pytest.mark.parametrize("order", [Assign(2, None), Terminate(1, 4), Terminate(1, 1, groups=(7,))])
def test_orders_that_make_no_sense_are_refused(order):
    loop = task_loop()
    loop.receive(Assign(1, THETA), 0)
    with pytest.raises(ProtocolError):
        loop.receive(order, 0)
