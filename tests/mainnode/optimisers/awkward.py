"""Seeded tables with the traits that make a small gradient a poor sign of the optimum."""

import math

import numpy as np


def _scales(rng, table):
    table["X"] *= 10.0 ** rng.integers(-8, 13, table["X"].shape[1])


def _offsets(rng, table):
    X = table["X"]
    X += X.std(axis=0) * 10.0 ** rng.integers(0, 10, X.shape[1]) * (rng.random(X.shape[1]) < 0.6)


def _outliers(rng, table):
    X = table["X"]
    for _ in range(rng.integers(1, 3)):
        X[rng.integers(len(X)), rng.integers(X.shape[1])] = rng.choice([-1, 1]) * 10.0 ** rng.integers(4, 13)


def _near_collinear(rng, table):
    """The signal is in the difference, as with the start and the end of a call."""
    X = table["X"]
    X[:, 1] = 10.0 ** rng.integers(3, 9) * rng.standard_normal(len(X))
    X[:, 0] += X[:, 1]


def _repeated(rng, table):
    X = table["X"]
    levels = np.eye(2)[rng.integers(2, size=len(X))] if rng.random() < 0.5 else np.ones((len(X), 1))
    table["X"] = np.column_stack([X, X[:, 0] * rng.choice([1, -1, 4]), levels])


def _weights(rng, table):
    table["weights"] = 10.0 ** rng.uniform(-4, 4, len(table["y"])) * 10.0 ** rng.integers(-3, 7)
    table["weights"][:3] = 0.0


def _rare(rng, table):
    weights = np.ones(len(table["y"])) if table["weights"] is None else table["weights"]
    table["weights"] = np.where(table["y"] == 0, 10.0 ** rng.integers(4, 10), 1.0) * weights


def _rare_level(rng, table):
    """Three rows, which often all have one label."""
    table["X"] = np.column_stack([table["X"], rng.permutation(len(table["y"])) < 3])


TRAITS = {
    function.__name__[1:]: function
    for function in (_offsets, _near_collinear, _outliers, _rare_level, _scales, _repeated, _weights, _rare)
}


def awkward_table(seed, traits=None):
    """The arguments of a `Table`, and settings. Without `traits` the seed picks some."""
    rng = np.random.default_rng(seed)
    classes = int(rng.choice([2, 2, 2, 3, 4]))
    X = rng.standard_normal((30 + 15 * classes, 3))
    y = (X @ rng.standard_normal((3, classes)) * 0.7 + rng.gumbel(size=(len(X), classes))).argmax(axis=1)
    y[-2 * classes :] = np.arange(2 * classes) % classes
    table = {"X": X, "y": y, "weights": None}
    chosen = traits or [str(name) for name in rng.choice(list(TRAITS), rng.integers(1, 4), replace=False)]
    for name, trait in TRAITS.items():
        if name in chosen:
            trait(rng, table)
    settings = {
        "C": float(rng.choice([0.1, 1.0, 1.0, 1e4, math.inf])),
        "l1_ratio": float(rng.choice([0.0, 0.0, 0.5, 1.0])),
        "fit_intercept": bool(rng.random() < 0.85),
    }
    return table, settings, chosen
