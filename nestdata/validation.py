"""Scores a model on labelled rows, in memory that does not grow with their number."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from nestcore.batch import Batch, Floats
from nestdata.model import Model

EXACT_SCORES = 2**21
"""AUC is exact up to this many scores, of all classes together."""


class _Ranking:
    """Scores for one class against the rest. When they are too many, neighbours merge and count as tied."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._pieces: list[Floats] = []
        self._size = 0

    def add(self, scores: Floats, inside: Floats, outside: Floats) -> None:
        """`inside` and `outside` are each row's weight as a member of the class and of the rest."""
        self._pieces.append(np.stack([scores, inside, outside]))
        self._size += len(scores)
        if self._size > self._capacity:
            scores, inside, outside = self._by_score()
            # Groups of equal weight, so that none grows large by being merged again and again.
            total = np.cumsum(inside + outside)
            groups = np.floor(total / (total[-1] or 1) * (self._capacity // 4))
            starts = np.flatnonzero(np.diff(groups, prepend=-1))
            middles = scores[(starts + np.append(starts[1:], len(scores))) // 2]
            self._pieces = [
                np.stack([middles, np.add.reduceat(inside, starts), np.add.reduceat(outside, starts)])
            ]
            self._size = len(starts)

    def _by_score(self) -> tuple[Floats, Floats, Floats]:
        scores, inside, outside = np.concatenate(self._pieces, axis=1)
        distinct, groups = np.unique(scores, return_inverse=True)
        return distinct, np.bincount(groups, inside).astype(float), np.bincount(groups, outside).astype(float)

    def auc(self) -> float | None:
        _, inside, outside = self._by_score()
        if not inside.any() or not outside.any():
            return None
        below = (np.cumsum(outside) - outside / 2) / outside.sum()
        return min(1.0, float(inside @ below / inside.sum()))


def evaluate(model: Model, batches: Iterable[Batch]) -> dict[str, Any]:
    """Rows, and their weighted mean log loss, accuracy and AUC. What is undefined is None.

    With more than two classes, AUC is the mean of each class against the rest, and needs rows of every class.
    """
    classes = len(model.encoding.classes)
    ranked = [1] if classes == 2 else range(classes)
    rankings = {label: _Ranking(EXACT_SCORES // len(ranked)) for label in ranked}
    rows, total, loss, correct = 0, 0.0, 0.0, 0.0
    for batch in batches:
        if not batch.rows:
            continue
        weights = np.ones(batch.rows) if batch.weights is None else batch.weights
        scores = model.scores(batch.features)
        logs = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
        rows += batch.rows
        total += float(weights.sum())
        loss -= float(weights @ logs[np.arange(batch.rows), batch.labels])
        correct += float(weights[scores.argmax(axis=1) == batch.labels].sum())
        # Probabilities round to 0 and 1, which would tie rows that the model tells apart.
        order = scores if classes == 2 else logs
        for label, ranking in rankings.items():
            member = batch.labels == label
            ranking.add(order[:, label], weights * member, weights * ~member)
    if not total:
        return {"rows": rows, "log_loss": None, "accuracy": None, "auc": None}
    areas = [area for ranking in rankings.values() if (area := ranking.auc()) is not None]
    auc = sum(areas) / len(areas) if len(areas) == len(rankings) else None
    return {"rows": rows, "log_loss": loss / total, "accuracy": correct / total, "auc": auc}
