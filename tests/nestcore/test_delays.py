import numpy as np
import pytest

from nestcore.delays import Faults, read_trace
from nestcore.errors import InputError

FAULTS = Faults(delay_shift=0.5, delay_rate=4.0, fail_prob=0.2, crash_prob=0.1)


def test_schemes_of_any_depth_meet_the_same_draws():
    shallow, deep = FAULTS.draw(1, 2, 3, 0, tasks=1), FAULTS.draw(1, 2, 3, 0, tasks=4)
    assert (shallow.silent, shallow.task_delays_s) == (deep.silent, deep.task_delays_s[:1])
    keys = [(1, 2, 3, 0), (0, 2, 3, 0), (1, 0, 3, 0), (1, 2, 0, 0), (1, 2, 3, 1)]
    assert len({FAULTS.draw(*key, tasks=1).task_delays_s for key in keys}) == 5


def test_draws_follow_the_model():
    draws = [FAULTS.draw(0, 0, number, 0, tasks=2) for number in range(5000)]
    delays = np.array([draw.task_delays_s for draw in draws])
    assert delays.min() >= 0.5
    assert (delays.mean(), delays.std()) == pytest.approx((0.75, 0.25), abs=0.01)
    assert np.mean([draw.silent for draw in draws]) == pytest.approx(0.2, abs=0.02)
    assert np.mean([draw.crash_after_tasks is not None for draw in draws]) == pytest.approx(0.1, abs=0.02)
    assert {draw.crash_after_tasks for draw in draws} == {None, 0, 1, 2}


@pytest.mark.parametrize(
    "bad", [{"delay_rate": 0}, {"fail_prob": 1.5}, {"comm_delay": -1}, {"delay_shift": np.nan}]
)
def test_impossible_faults_name_their_option(bad):
    with pytest.raises(InputError, match=next(iter(bad)).replace("_", "-")):
        Faults(**bad)


def test_a_trace_gives_each_task_its_rounds_and_slots_delay_and_starts_over(tmp_path):
    (trace := tmp_path / "trace.csv").write_bytes(b"\xef\xbb\xbfw0,w1\r\n1,2\r\n\r\n3, 4.5\r\n")
    faults = Faults(delay_shift=10, delay_trace=trace)
    assert faults.draw(0, 1, 2, 0, 2).task_delays_s == (14.5, 14.5)
    assert faults.draw(0, 2, 3, 0, 1).task_delays_s == (11,)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no rows"),
        (b"1,2,3\n0.5,0.1,0.2\n", "first row .* counts 1, 2, 3"),
        (b"0,0.5\n1,0.1\n2,0.2\n", "first column .* counts 0, 1, 2"),
        (b"1,2\n3\n", "1 column on line 2"),
        (b"1,2\n3,-1\n", "'-1' on line 2, column 2"),
        (b"nan,inf\n1,2\n", "'nan' on line 1"),
        (b"1,5;2,5\n", "'1,5' on line 1"),
        (b"\xff\xfe1", "UTF-8"),
    ],
)
def test_a_bad_trace_is_refused_with_the_place(tmp_path, content, cause):
    (trace := tmp_path / "trace.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        Faults(delay_trace=trace).check()


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n0.5,2\n3,4\n",
        ",0,1\n0,0.5,2\n1,3,4\n",
        '"","V1","V2"\n"1",0.5,2\n"2",3,4\n',
        "round;a;b\n1;0.5;2\n2;3;4\n",
        "# seconds\n5e-1  2\n  \n3 4\n",
        "0.5\t2\t\n3\t4\t\n",
    ],
)
def test_a_trace_is_read_as_common_tools_save_it(tmp_path, text):
    (trace := tmp_path / "trace").write_text(text)
    assert read_trace(trace) == [[0.5, 2], [3, 4]]
