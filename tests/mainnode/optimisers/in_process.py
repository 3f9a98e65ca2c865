"""Fits without a cluster: the rows are summed in this process, by the code that workers run."""

import numpy as np
from scipy import signal

from nestcore.batch import Batch
from nestcore.errors import UnsupportedError
from nestcore.matrices import CodedMatrix
from nestcore.messages import GRADIENT, Assign
from nestcore.moments import Moments
from nestcore.queries import task_for
from nestgrad.mainnode.optimisers.solving import solve
from nestgrad.mainnode.settings import Settings


class Table:
    def __init__(
        self, X, y, weights=None, family="logistic", shards=1, decoding_error=0.0, offsets=None, **options
    ):
        labels = np.asarray(y, np.int32 if family == "logistic" else float)
        batch = Batch(X, labels, weights, offsets)
        self._family = {"family": family, **options}
        classes = int(labels.max()) + 1 if family == "logistic" else 0
        self.problem = Settings(1, 0, **self._family).make_family().problem(X.shape[1], classes)
        self.moments = Moments(X.shape[1])
        self.moments.add(batch)
        # The last two columns of an array pass for levels, which leaves two-level curvature valid but poor.
        pretended = [range(max(0, X.shape[1] - 2), X.shape[1])]
        self.moments.level_groups = [text.features for text in X.texts] if hasattr(X, "texts") else pretended
        cuts = np.linspace(0, batch.rows, shards + 1).astype(int)
        self._tasks = [task_for(self.problem, [], [batch.between(*cuts[i : i + 2])]) for i in range(shards)]
        self._error, self._random = decoding_error, np.random.default_rng(0)
        self.kinds = []

    def ask(self, theta, query):
        self.kinds.append(query.kind)
        parts = [list(task(Assign(0, theta, query=query)))[-1] for task in self._tasks]
        with np.errstate(all="ignore"):
            return sum(part * (1 + self._error * self._random.uniform(-1, 1)) for part in parts)

    def ask_first_release(self, theta, query):
        if query is not GRADIENT:
            raise UnsupportedError("too old")
        return self.ask(theta, query)

    def fit(self, start=None, save=None, seen=None, names=None, **settings):
        self.kinds = []
        settings = Settings(workers=1, tolerance=0, **self._family, **settings)
        return solve(self.ask, self.problem, self.moments, settings, start, save=save, seen=seen, names=names)


def plain_rows(rows=200, features=5, classes=2, seed=0):
    """Correlated columns of different sizes."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, features)) + rng.standard_normal((rows, 1))
    scores = X @ rng.standard_normal((features, classes)) / features**0.5
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    return X * rng.uniform(0.5, 3, features) + rng.standard_normal(features), y


def nested_levels(rows=4000, towns=1500, classes=2):
    """Towns in districts in regions, and two numbers."""
    rng = np.random.default_rng(0)
    town = np.append(np.arange(towns), (towns * rng.random(rows - towns) ** 3).astype(int))
    levels = [towns, towns // 10, towns // 100]
    X = CodedMatrix.side_by_side(rng.standard_normal((rows, 2)), [town % count for count in levels], levels)
    scores = X @ rng.normal(0, 0.3, (X.shape[1], classes))
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def many_classes(rows=2000, features=110, classes=10):
    """Each column is correlated with its neighbour."""
    rng = np.random.default_rng(0)
    X, y = signal.lfilter([0.44], [1, -0.9], rng.standard_normal((rows, features))), np.arange(rows) % classes
    return X + rng.normal(0, 0.04, (classes, features))[y], y
