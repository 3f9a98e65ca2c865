"""Logarithms and powers that give the same bits on every machine.

NumPy's own differ in the last place between processors. Rows are identified by their checksum, so what is
computed while loading them uses only the operations that IEEE 754 rounds exactly.
"""

import math
from collections.abc import Sequence

import numpy as np

from nestcore.batch import Floats

# ln 2 in two parts. The first is so short that its product with an exponent is exact.
_LN2_HEAD = float.fromhex("0x1.62e42p-1")
_LN2_TAIL = 4.7493250390316726e-07
_ATANH_SERIES = [2 / k for k in range(3, 23, 2)]
_EXP_SERIES = [1 / math.factorial(k) for k in range(15)]


def _series(coefficients: Sequence[float], x: Floats) -> Floats:
    total = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


@np.errstate(all="ignore")
def log(x: Floats) -> Floats:
    fraction, exponent = np.frexp(x)
    is_low = fraction < math.sqrt(0.5)
    fraction, exponent = fraction * (1 + is_low), exponent - is_low
    ratio = (fraction - 1) / (fraction + 1)
    square = ratio * ratio
    rest = ratio * square * _series(_ATANH_SERIES, square) + exponent * _LN2_TAIL
    result: Floats = exponent * _LN2_HEAD + (2 * ratio + rest)
    if (special := ~((x > 0) & (x < math.inf))).any():
        result[special] = np.log(x[special])
    return result


@np.errstate(all="ignore")
def exp(x: Floats) -> Floats:
    x = np.clip(x, -800, 800)
    exponent = np.rint(x / _LN2_HEAD)
    rest = x - exponent * _LN2_HEAD - exponent * _LN2_TAIL
    result: Floats = np.ldexp(_series(_EXP_SERIES, rest), np.nan_to_num(exponent).astype(np.int32))
    return result


@np.errstate(all="ignore")
def power(base: Floats, exponent: Floats) -> Floats:
    """NaN for a negative base, unless the exponent is a whole number."""
    is_small_whole = (exponent == np.rint(exponent)) & (np.abs(exponent) < 64)
    result, square = np.ones_like(base), base
    times = np.where(is_small_whole, np.abs(exponent), 0).astype(np.int8)
    while times.any():
        result = np.where(times & 1, result * square, result)
        square, times = square * square, times >> 1
    result = np.where(exponent < 0, 1 / result, result)
    if not is_small_whole.all():
        sign = np.select([base >= 0, exponent % 2 == 0, exponent % 2 == 1], [1, 1, -1], math.nan)
        result = np.where(is_small_whole, result, sign * exp(exponent * log(np.abs(base))))
    return result
