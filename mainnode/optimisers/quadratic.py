"""The quadratic model that one Hessian gives, solved however singular that Hessian is.

Singular is normal: one-hot columns, repeated columns, and the common shift of softmax's outputs. Rounding
leaves noise in such a direction, which a weak penalty would magnify without bound. So the model has
variables in which each of these directions is one variable, whose loss terms are then set to exactly zero:

- a column that the others nearly explain is mixed: workers replace it by what is left of it;
- for each column, one class's variable shifts all classes, and the others are differences from that class.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nestcore.batch import Floats
from nestcore.queries.hessian import HessianSums

from ..algebra.lasso import lasso_step
from ..algebra.mixing import Mixing
from ..algebra.quasi_newton import quasi_newton, updated_root
from ..algebra.whitening import whiten
from .curvature import NO_SLOPE
from .objective import Objective, Point
from .state import Pair

_ROUNDING = 2e-15
"""What is left of a column is rounding if it is this much smaller than the terms that it came from."""
_WEAK = 1e9
_HOPELESS = 1e12
"""Magnifications of the Hessian's errors from which a column is mixed, and from which it is useless."""
_MARGIN = 10.0
"""Those three are known only to an order of magnitude, so what must stay clear of one keeps this far off."""
_CLEAR_OF_NOISE = 100.0
"""How far a column's spread must exceed its rounding before the rows are said to differ in it."""


class Quadratic:
    def __init__(self, objective: Objective, sums: HessianSums, mixing: Mixing, damping: float) -> None:
        """`sums` are of the mean loss. `damping` is that of `l1_damping`."""
        self._objective, self._sums, self._mixing, self._damping = objective, sums, mixing, damping
        self._shape = height, outputs = objective.shape
        diagonal = np.maximum(np.diag(sums.matrix), 0.0).reshape(self._shape)
        self._sizes = np.sqrt(diagonal.sum(axis=1))
        self._noise = _ROUNDING * self._terms_of(self._sizes)
        self.dead: NDArray[np.bool_] = self._sizes <= self._noise
        """The columns in which the loss has no curvature but rounding."""
        self._live = np.repeat(~self.dead[:, None] & objective.fitted, outputs, axis=1)
        self._shift = (np.arange(height), diagonal.argmax(axis=1)) if outputs > 1 else None
        self._vanished = self._live & (diagonal == 0)
        self._straight = diagonal == 0
        """Where every row is far out on one side. If that is the wrong side, the loss still has a slope."""
        if self._shift:
            self._live[self._shift] = self._straight[self._shift] = False
        self._matrix = sums.matrix * self._live.ravel() * self._live.reshape(-1, 1)
        self._add_penalty()
        noise = self._live * np.sqrt(diagonal) * (self._noise / np.where(self.dead, 1, self._sizes))[:, None]
        self._whitening = whiten(self._matrix, _HOPELESS, noise.ravel(), first=outputs)

    def _unmixed(self, sizes: Floats) -> Floats:
        """From the sizes of the columns as workers see them to bounds on those before mixing."""
        return self._mixing.inverse.absolute.transposed_times(sizes).copy()

    def _terms_of(self, sizes: Floats) -> Floats:
        """For each column, the size of the terms that it is the sum of, given the sizes of the columns."""
        unmixed = self._unmixed(sizes)
        # Taking out an offset is exact, so it counts only for the rounding with which the values were stored.
        unmixed[self._objective.centred] += np.abs(self._objective.centres) * sizes[-1] / _MARGIN
        return self._mixing.absolute.transposed_times(unmixed)

    def _add_penalty(self) -> None:
        objective, size = self._objective, self._objective.size
        strengths = np.full(self._shape, objective.l2 + self._damping) * objective.penalised
        if (self._mixing or self._shift) and strengths.any():
            half = self._pulled(np.diag(strengths.ravel()).reshape(*self._shape, size)).reshape(size, size)
            self._matrix += self._pulled(half.T.reshape(*self._shape, size)).reshape(size, size)
        else:
            self._matrix.flat[:: size + 1] += strengths.ravel()
        if objective.l1:  # the L1 term is minimised in x, where less than this would be lost to rounding
            terms = self._mixing.absolute.transposed_times(self._unmixed(self._sizes))
            floor = ~self._live * objective.penalised * (_MARGIN * _ROUNDING * terms[:, None]) ** 2
            self._matrix.flat[:: size + 1] += floor.ravel()

    def _pulled(self, gradient: Floats) -> Floats:
        """From a gradient with respect to x to that in the model's variables."""
        pulled = self._mixing.transposed_times(gradient).copy()
        if self._shift:
            pulled[self._shift] = gradient.sum(axis=1)
        return pulled

    def _to_x(self, variables: Floats) -> Floats:
        step = variables.reshape(self._shape).copy()
        if not self._shift:
            return self._mixing.times(step)
        shifts, step[self._shift] = step[self._shift], 0.0
        return np.asarray(self._mixing.times(step) + shifts[:, None])

    def _from_x(self, step: Floats) -> Floats:
        variables = self._mixing.inverse.times(step)
        if self._shift:
            shifts = variables[self._shift]
            variables = variables - shifts[:, None]
            variables[self._shift] = self._mixing.times(shifts)
        return variables

    def _slopes(self, loss_gradient: Floats, penalty_gradient: Floats) -> Floats:
        penalty_gradient[-1] = 0.0
        return np.ravel(loss_gradient * (self._live | self._straight) + self._pulled(penalty_gradient))

    def solve(self, point: Point, pairs: Sequence[Pair]) -> tuple[Floats, float, float]:
        """The step of x to the model's minimum, the decrease, and what the L1 term may hide beyond that."""
        objective, whitening = self._objective, self._whitening.matrix
        gradient = self._slopes(point.loss_gradient, objective.l2 * point.x)
        steps = [self._from_x(pair.step).ravel() for pair in pairs]
        turns = [self._slopes(pair.turn, (objective.l2 + self._damping) * pair.step) for pair in pairs]
        if not objective.l1:
            step = quasi_newton(gradient, steps, turns, lambda slopes: whitening @ slopes @ whitening)
            return self._to_x(step), max(0.0, -float(gradient @ step) / 2), 0.0
        shape, root, residual = (len(pairs), objective.size), self._root, whitening @ gradient
        pushed, turned = np.reshape(steps, shape) @ self._matrix, np.reshape(turns, shape)
        root, residual = updated_root(root, residual, pushed @ whitening.T, turned @ whitening.T)
        pulls = np.full(self._shape, objective.l1) * objective.penalised
        flat, reached = lasso_step(root, residual, point.x.ravel(), pulls.ravel())
        step, moved = flat.reshape(self._shape) * objective.fitted, root @ flat
        decrease = -float(moved @ (residual + moved / 2)) - objective.l1_rise(point.x, step)
        hidden = 2 * self._damping * np.abs(step[:-1]).max(initial=0.0) * point.objective / objective.l1
        return step, max(decrease, float(moved @ moved) / 2), float(hidden) if reached else math.inf

    @cached_property
    def _root(self) -> Floats:
        """R, such that the model's Hessian with respect to x is RᵀR."""
        size, left_out = self._objective.size, np.flatnonzero(self._whitening.left_out)
        root: Floats = self._whitening.matrix @ self._matrix
        root[left_out, left_out] = np.sqrt(own := self._matrix[left_out, left_out]) + (own == 0)
        if self._mixing or self._shift:
            root = root @ self._from_x(np.eye(size).reshape(*self._shape, size)).reshape(size, size)
        return root

    def moves(self, step: Floats) -> Floats:
        """For each column, the most by which a step of x moves a row that has curvature."""
        reach = np.sqrt(np.maximum(self._sums.curved_squares, 0.0))
        reach = np.minimum(reach, self._mixing.absolute.transposed_times(self._objective.ranges[:, 0]))
        step = self._mixing.inverse.times(step)
        sizes = np.ptp(step, axis=1) if self._shift else np.abs(step[:, 0])
        return np.asarray(sizes * reach * self._objective.rate)

    @property
    def is_weak(self) -> bool:
        return bool(self._whitening.weakness.max() > _WEAK)

    def overlooks(self, point: Point) -> bool:
        """Whether the loss has a slope in a direction that the model leaves out for want of curvature."""
        left_out = self._straight & self._whitening.left_out.reshape(self._shape)
        return bool((np.abs(point.loss_gradient[left_out]) > NO_SLOPE).any())

    @cached_property
    def is_sound(self) -> bool:
        """Whether the model's step is more than rounding in every direction."""
        if self._whitening.weakness.max() > _HOPELESS:
            return False
        if self._objective.l1 or self._objective.l2:
            return True
        # Rounding in a mixed column's gradient could balance rows whose curvature is on its way to zero.
        sums, mixed = self._sums, self._mixing.columns
        spread = np.sqrt(np.maximum(sums.curved_squares, 0.0) / max(1.0, sums.curved_squares[-1]))
        noise = self._noise / 2 * self._sizes[-1] * spread
        return bool(np.all((self.dead | (self._sizes**2 > noise))[mixed]))

    def runaway(self) -> Floats | None:
        """The directions in which the rows differ and the curvature has vanished, added up."""
        spreads = np.sqrt(np.maximum(self._sums.squares, 0.0))
        differ = spreads > _CLEAR_OF_NOISE * _ROUNDING * self._terms_of(spreads)
        vanished = differ[:, None] & self._objective.fitted & (self.dead[:, None] | self._vanished)
        if not vanished.any():
            return None
        return self._mixing.absolute.times(vanished / np.where(differ, spreads, 1.0)[:, None])

    def better_mixing(self) -> Mixing:
        """Replaces each column that those before it nearly explain by what they leave of it."""
        if not self.is_weak:
            return self._mixing
        blocks = np.einsum("jklk->kjl", self._sums.matrix.reshape(*self._shape, *self._shape))
        mixing = self._mixing_for(blocks.sum(axis=0))
        if mixing is self._mixing and self._shift:  # an outlier may hide the dependence in other classes
            return self._mixing_for(blocks[self._whitening.weakness.argmax() % len(blocks)])
        return mixing

    def _mixing_for(self, by_column: Floats) -> Mixing:
        objective = self._objective
        used = ~self.dead & objective.fitted[:, 0]
        sizes = np.sqrt(np.maximum(np.diag(by_column), 0.0))
        # The penalty counts too: where it makes up for the missing curvature, there is nothing to mend.
        penalty = np.diag(np.where(objective.penalised[:, 0], objective.l2 + self._damping, 0.0))
        penalty = self._mixing.transposed_times(self._mixing.transposed_times(penalty).T)
        by_column = (by_column + penalty) * used * used[:, None]
        whitening = whiten(by_column, _WEAK / _MARGIN, _ROUNDING * self._terms_of(sizes), first=1)
        if not len(weak := whitening.weak):
            return self._mixing
        mixtures = self._mixing.times(whitening.remainders.T)
        # A penalty would mistake rounding in a small column's share for a reason to move the large ones.
        parts = np.abs(mixtures) * self._unmixed(sizes)[:, None]
        mixtures[parts < _ROUNDING / 2 * parts.sum(axis=0)] = 0.0
        mixtures[weak, np.arange(len(weak))] = 1.0
        return self._mixing.replacing(weak, mixtures)
