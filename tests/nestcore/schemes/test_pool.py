import math
import subprocess
import sys
from collections import Counter
from itertools import combinations

import pytest

from nestcore.schemes.pool import Pool


@pytest.mark.parametrize("groups", [1, 3, 8])
def test_any_tolerance_failures_are_survived_and_every_slot_holds_the_same_amount(groups):
    for workers in range(1, 8):
        for tolerance in range(workers):
            pool = Pool(workers, tolerance, groups_per_shard=groups)
            assert {len(set(held)) for held in pool.holdings} == {groups * (tolerance + 1)}
            assert all(map(pool.can_finish, combinations(range(workers), workers - tolerance)))


def test_a_shards_copies_are_spread_evenly_over_all_other_workers():
    pool = Pool(8, 3)
    copies = Counter(slot for group in pool.own(5) for slot in pool.copies_of(group))
    assert set(copies) == set(range(8)) - {5}
    assert set(copies.values()) == {3, 4}


def test_a_simulated_round_with_too_many_silent_workers_never_ends():
    delays_s = [[1.0, 1.0]] * 7 + [[math.inf] * 2]
    assert Pool(8, 1).simulate(delays_s) == pytest.approx(10 / 8)
    assert Pool(8, 1).simulate([[math.inf] * 2, *delays_s[1:]]) == math.inf


def test_the_registry_loads_no_numpy():
    code = "import sys, nestcore.schemes; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
