import hashlib

import numpy as np
from numpy.testing import assert_allclose

from nestcore import portable

SPECIAL = [0.0, -1.0, 1.0, np.inf, -np.inf, np.nan, 5e-324, 1e308]


@np.errstate(all="ignore")
def test_they_are_as_accurate_as_numpys():
    random = np.random.default_rng(0)
    x = np.concatenate([np.exp(random.uniform(-700, 700, 9999)), random.uniform(0.5, 2, 9999), SPECIAL])
    assert_allclose(portable.log(x), np.log(x), rtol=7e-16)
    x = np.concatenate([random.uniform(-700, 700, 9999), random.normal(size=9999), SPECIAL])
    assert_allclose(portable.exp(x), np.exp(x), rtol=7e-16)
    grid = np.meshgrid([-3.5, -1, 0, 0.3, 1, 7], [-65, -2, -0.5, 0, 0.5, 1, 2, 3, 2.5, 64, 65])
    base, exponent = (axis.ravel() for axis in grid)
    assert_allclose(portable.power(base, exponent), base**exponent, rtol=1e-13)


def test_they_give_these_bits_on_every_machine():
    x = np.arange(1, 10_000) / 97
    values = np.stack([portable.log(x), portable.exp(x), portable.power(x, x / 50)])
    assert hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16] == "b0918b9b6895485f"
