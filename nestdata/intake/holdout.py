"""Chooses the validation rows: the same share of every class, whatever the format or block size."""

import numpy as np
from numpy.typing import NDArray

_RUN = 4096


def held_out_count(rows: int, fraction: float) -> int:
    """Every class keeps a row to train on."""
    return min(round(rows * fraction), rows - 1)


class _ClassDraw:
    """Shuffles the rows of one class a run at a time, so memory does not grow with the data."""

    def __init__(self, rows: int, fraction: float, seed: list[int]) -> None:
        self._rows = rows
        self._held = held_out_count(rows, fraction)
        self._random = np.random.default_rng(seed)
        self._drawn = 0
        self._ready = np.empty(0, np.bool_)

    def take(self, count: int) -> NDArray[np.bool_]:
        runs = [self._ready]
        while sum(map(len, runs)) < count:
            start, self._drawn = self._drawn, min(self._drawn + _RUN, self._rows)
            share = self._held * self._drawn // self._rows - self._held * start // self._rows
            runs.append(self._random.permutation(self._drawn - start) < share)
        flags = np.concatenate(runs)
        self._ready = flags[count:].copy()
        return flags[:count]


class Holdout:
    """Good for one pass over the rows, in order."""

    def __init__(self, class_rows: NDArray[np.int64], fraction: float, seed: int) -> None:
        self._draws = [
            _ClassDraw(int(rows), fraction, [seed % 2**64, at]) for at, rows in enumerate(class_rows)
        ]

    def choose(self, labels: NDArray[np.int32]) -> NDArray[np.bool_]:
        counts = np.bincount(labels, minlength=len(self._draws))
        chosen = np.empty(len(labels), np.bool_)
        by_class = [draw.take(count) for draw, count in zip(self._draws, counts, strict=True)]
        chosen[np.argsort(labels, kind="stable")] = np.concatenate(by_class)
        return chosen
