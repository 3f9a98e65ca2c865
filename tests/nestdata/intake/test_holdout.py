import numpy as np

from nestdata.intake.holdout import fold_draws

CLASSES = np.random.default_rng(0).choice(3, 10_001, p=[0.9, 0.0995, 0.0005]).astype(np.int32)
COUNTS = np.bincount(CLASSES).tolist()


def folds(seed, start=0):
    return fold_draws(COUNTS, 7, seed, np.bincount(CLASSES[:start], minlength=3).tolist()).draw(
        CLASSES[start:]
    )


def test_folds_are_even_stratified_seeded_and_independent_of_the_cut():
    dealt = folds(1)
    for rows in (dealt, *(dealt[at == CLASSES] for at in range(3))):
        assert np.ptp(np.bincount(rows, minlength=7)) <= 1
    assert np.mean(dealt != folds(2)) > 0.8
    np.testing.assert_array_equal(folds(1, 5432), dealt[5432:])
