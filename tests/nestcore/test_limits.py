import numpy as np
import pytest

from nestcore.limits import Strikes, within


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("limit", [1.0, 1e100, 1e290])
def test_the_limit_is_on_each_entry_even_where_their_squares_overflow(limit):
    assert within(np.full((3, 2), -limit), limit)
    for bad in (1.001 * limit, -1.001 * limit, np.inf, -np.inf, np.nan):
        assert not within(np.array([0.0, bad]), limit)


def test_faults_that_are_hours_apart_never_add_up():
    strikes = Strikes(3)
    assert not any(strikes.out(3600.0 * hour) for hour in range(100))
    assert [strikes.out(1e6 + second) for second in range(3)] == [False, False, True]
