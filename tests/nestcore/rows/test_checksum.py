import numpy as np
import pytest

from nestcore.batch import Batch
from nestcore.rows.checksum import checksum

X = np.arange(1.0, 13.0).reshape(4, 3)
LABELS = np.array([0, 1, 1, 0], np.int32)


def test_the_value_that_checkpoints_hold_stays_the_same():
    assert checksum([Batch(X, LABELS, X[:, 0])], 0) == 0xF03901DC576DA5BE


@pytest.mark.parametrize(
    "changed",
    [
        Batch(X * [-1, -1, 1], LABELS),
        Batch(X[:, [1, 0, 2]], LABELS),
        Batch(X[[3, 1, 2, 0]], LABELS),
        Batch(np.nextafter(X, 99), LABELS),
        Batch(X, LABELS[[1, 0, 2, 3]]),
        Batch(X, LABELS, np.ones(4)),
        Batch(X, LABELS, offsets=np.zeros(4)),
        Batch(X, LABELS, clusters=np.zeros(4, np.int32)),
    ],
)
def test_changes_that_a_plain_sum_would_miss(changed):
    assert checksum([changed], 0) != checksum([Batch(X, LABELS)], 0)
