"""Chooses the validation rows and the folds: the same share of every class, however the data is cut.

A row's draw depends only on the seed, its class, and how many rows of that class come before it. Labels that
are quantities count as one class.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nestdata.intake.reader import MisfitError

_RUN = 4096
"""The rows of a class are shuffled a run at a time, so memory does not grow with the data."""


def held_out_count(rows: int, fraction: float) -> int:
    """Every class keeps a row to train on."""
    return min(round(rows * fraction), rows - 1)


class Draws:
    """Draws a number for each row of a pass that begins after `before` rows of each class."""

    def __init__(self, of_run: Callable[[int, int], NDArray[Any]], before: Sequence[int]) -> None:
        self._of_run = of_run
        self._drawn = list(before)
        self._last: dict[int, tuple[int, NDArray[Any]]] = {}

    def draw(self, classes: NDArray[np.int32]) -> NDArray[np.int32]:
        by_class = []
        for at, count in enumerate(np.bincount(classes).tolist()):
            while count:
                run, used = divmod(self._drawn[at], _RUN)
                if self._last.get(at, (-1,))[0] != run:
                    self._last[at] = run, self._of_run(at, run)
                if not len(draws := self._last[at][1][used : used + count]):
                    raise MisfitError("more rows than the scan found")
                by_class.append(draws)
                self._drawn[at] += len(draws)
                count -= len(draws)
        drawn = np.empty(len(classes), np.int32)
        drawn[np.argsort(classes, kind="stable")] = np.concatenate(by_class)
        return drawn


class Holdout:
    """The draws are those of the first release, whose checkpoints must meet the same rows again."""

    def __init__(self, class_rows: Sequence[int], fraction: float, seed: int) -> None:
        self._class_rows, self._fraction = class_rows, fraction
        self._generators = [np.random.default_rng([seed % 2**64, at]) for at in range(len(class_rows))]
        self._states = [[generator.bit_generator.state] for generator in self._generators]
        """Of each class's generator at the start of each run so far, since it cannot skip ahead."""
        self._lock = threading.Lock()

    def after(self, before: Sequence[int]) -> Draws:
        """A row is held out if its draw is 1."""
        return Draws(self._flags, before)

    def _flags(self, at: int, run: int) -> NDArray[np.bool_]:
        rows, generator, states = self._class_rows[at], self._generators[at], self._states[at]
        start, stop = min(run * _RUN, rows), min((run + 1) * _RUN, rows)
        with self._lock:
            while len(states) <= run:
                generator.bit_generator.state = states[-1]
                generator.permutation(_RUN)
                states.append(generator.bit_generator.state)
            generator.bit_generator.state = states[run]
            order = generator.permutation(stop - start)
        held = held_out_count(rows, self._fraction)
        return order < held * stop // rows - held * start // rows


def fold_draws(class_rows: Sequence[int], folds: int, seed: int, before: Sequence[int]) -> Draws:
    """Folds differ by at most one row, in all and in each class."""

    def of_run(at: int, run: int) -> NDArray[np.int64]:
        start, stop = run * _RUN, min((run + 1) * _RUN, class_rows[at])
        turns = sum(class_rows[:at]) + np.arange(start, stop)
        return np.random.default_rng([seed % 2**64, at, run, folds]).permutation(turns % folds)

    return Draws(of_run, before)
