import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nestdata.formulas.histogram import MOST_VALUES, Histogram, inner_quantiles


def test_quantiles_of_few_values_are_exact():
    x = np.random.default_rng(0).normal(size=5000).round(2)
    histogram = Histogram.merged([Histogram.of(part) for part in np.array_split(x, 7)])
    quantiles = inner_quantiles(histogram.values, histogram.counts, 7)
    assert_allclose(quantiles, np.quantile(x, np.arange(1, 7) / 7), rtol=1e-14)


@pytest.mark.parametrize("centre", [0, 1.7e9])
def test_quantiles_of_many_are_close_and_do_not_depend_on_the_cut(centre):
    random = np.random.default_rng(1)
    x = centre + random.standard_cauchy(300_000)
    whole = Histogram.of(x)
    parts = [Histogram.of(part) for part in np.split(random.permutation(x), [10, 5000, 150_000])]
    merged = Histogram.merged([Histogram.merged(parts[2:]), *parts[:2]])
    assert whole.dropped_bits
    assert MOST_VALUES / 2 <= len(whole.keys) <= MOST_VALUES
    assert_array_equal(merged.values, whole.values)
    assert_array_equal(merged.counts, whole.counts)
    assert (merged.lowest, merged.highest) == (x.min(), x.max())
    shares = (x[:, None] < inner_quantiles(whole.values, whole.counts, 10)).mean(axis=0)
    assert_allclose(shares, np.arange(1, 10) / 10, atol=1e-4)
