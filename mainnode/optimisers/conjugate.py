"""Newton's step and the proof of convergence without a Hessian, by conjugate gradients.

Each product is a round. Under an L1 term they leave out what is held at zero, and restart when that changes.
"""

import math
from collections.abc import Callable

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import Query
from nestcore.queries.product import POWER

from ..algebra.quasi_newton import Solve
from .curvature import NO_SLOPE, SAFE_MOVE, Mask, Step, l1_damping
from .objective import Objective, Point
from .verdict import Goal

Solver = Callable[[Mask], Solve]

_MOST_PRODUCTS, _MOST_PRODUCTS_TO_STEER = 500, 50
"""For a proof, and for a step that is already known not to be the last."""
_GOOD_STEP = 1e-3
"""Such a step is good enough once this share of its squared residual is left."""
_NEGLIGIBLE = 1e-6
"""A residual that is this share of `tol`, or of the L1 term's pull, is taken to hide nothing."""
_MOST_HIDDEN_MOVE = SAFE_MOVE / 10
"""What the residual may still move the intercept by, so that the move which is known decides the proof."""
_CANCELLED = 1e-14
"""The share of a sum of squares that is left at least when the mean is taken out: its rounding."""
_SINGULAR = 1e-17
"""Without a penalty this share of the diagonal is added, or rounding would leave no solution."""


def newton_by_products(
    objective: Objective, point: Point, goal: Goal, solver: Solver | None = None, most: int = _MOST_PRODUCTS
) -> Step:
    """`solver` gives the preconditioner. By default that is the Hessian's diagonal."""
    system, ranges = _System(objective, point), objective.ranges
    step, decrease, hidden = system.solve(goal, solver or system.by_diagonal, most)
    moves = np.abs(step) * ranges * system.curved * objective.rate
    gap, move = 2 * decrease + hidden, float(moves.max())
    if gap <= goal.gap and 2 * moves.sum() > SAFE_MOVE:  # ranges bound a sparse row far too loosely
        move = float(system.ask(step)[-1]) ** (1 / POWER) * objective.rate
        gap = gap if move <= SAFE_MOVE else math.inf
    flat = ~system.curved & (ranges > 0) & objective.fitted
    if gap > goal.gap or objective.l1 or objective.l2 or not flat.any():
        return Step(step, decrease, move, gap)
    if (np.abs(point.loss_gradient[flat]) > NO_SLOPE).any():  # rows far out on the wrong side have a slope
        return Step(step, decrease, move)
    flat &= system.diagonal(2, 0 * point.x) > 0  # rows without weight have no curvature to lose
    return Step(step, decrease, move, gap, flat / np.where(ranges, ranges, 1.0) if flat.any() else None)


class _System:
    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._point, self._pulls = objective, point, objective.l1 * objective.penalised
        sums, squares = (self.diagonal(power, point.x) for power in (1, 2))
        ridge, self.curved = objective.l2 + l1_damping(objective, objective.height(point)), squares > 0
        self._ridge = ridge * objective.penalised if ridge else _SINGULAR * squares
        # Centred by curvature and not by weight, so that an outlier stops counting once it is well fitted.
        shifted = objective.penalised & objective.has_intercept & (sums[-1] > 0)
        self._means = np.divide(sums, sums[-1], out=np.zeros_like(sums), where=shifted)
        self._curvatures = np.maximum(squares - self._means * sums, _CANCELLED * squares) + self._ridge
        self._usable = (self._curvatures > 0) & objective.fitted
        self._curvatures[~self._usable] = math.inf
        self._stiffest = np.arange(len(squares)), squares.argmax(axis=1)

    def diagonal(self, power: int, x: Floats) -> Floats:
        sums = self._objective.inquire(self._point, x, Query("diagonal", x.size, {"power": power}))
        return sums.reshape(x.shape) / self._objective.weight

    def ask(self, direction: Floats) -> Floats:
        query = Query("product", direction.size + 1, arrays={"direction": direction.ravel()})
        return self._objective.inquire(self._point, self._point.x, query)

    def _balanced(self, sums: Floats) -> Floats:
        """A shift of all classes changes no loss, so what the sums show of one is rounding."""
        if sums.shape[1] > 1:
            sums[self._stiffest] -= sums.sum(axis=1)
        return sums

    def _times(self, direction: Floats) -> Floats:
        product = self.ask(direction)[:-1].reshape(direction.shape) / self._objective.weight
        return np.asarray(self._balanced(product) * self._objective.fitted + self._ridge * direction)

    def by_diagonal(self, free: Mask) -> Solve:
        def solve(slopes: Floats) -> Floats:
            step: Floats = (slopes - self._means * slopes[-1]) * free / self._curvatures
            step[-1] -= (self._means * step).sum(axis=0)
            return step

        return solve

    def _hidden(self, sizes: Floats, tol: float) -> float:
        """What a centred residual of these sizes could still gain. An L2 term bounds that for any rows."""
        objective, of_intercept = self._objective, sizes[-1] / self._curvatures[-1]
        if of_intercept.max() * objective.rate > _MOST_HIDDEN_MOVE:
            return math.inf
        typical = np.sqrt(self._curvatures[:-1] * objective.height(self._point)) * (tol or NO_SLOPE)
        left = sizes[:-1][sizes[:-1] > _NEGLIGIBLE * np.maximum(objective.l1, typical)]
        of_rest = float(left @ left) / (2 * objective.l2) if objective.l2 else math.inf if len(left) else 0.0
        return float(sizes[-1] @ of_intercept) + of_rest

    def solve(self, goal: Goal, solver: Solver, most: int) -> tuple[Floats, float, float]:
        """The step, its decrease, and what may be left. It stops once it can tell the gap."""
        objective, x, pulls = self._objective, self._point.x, self._pulls
        slopes = self._balanced(self._point.loss_gradient.copy()) + objective.l2 * objective.penalised * x
        step = direction = turn = np.zeros_like(x)
        decrease, size, first, free = 0.0, math.inf, 0.0, np.zeros(x.shape, bool)
        for count in range(most + 1):
            values = x + step
            left = objective.subgradient(values, slopes - self._means * slopes[-1]) * self._usable
            hidden, gains = self._hidden(np.abs(left), goal.gradient), left**2 / self._curvatures
            if 2 * decrease + hidden <= goal.gap and (count or self._point.optimality <= goal.gradient):
                return step, decrease, hidden
            first = first or gains.sum()
            is_good = gains.sum() < _GOOD_STEP * first or count >= _MOST_PRODUCTS_TO_STEER
            if (2 * decrease > goal.gap and is_good) or count == most:
                break
            signs, was_free = np.sign(np.where(values, values, -left)), free
            free = self._usable & ((values != 0) | (pulls == 0))
            if gains[~free].sum() > gains[free].sum():  # those at zero have more to gain
                free = free | (left != 0)
            while True:
                residual = -(slopes + pulls * signs) * free
                preconditioned = solver(free)(residual)
                if not (wrong := free & (pulls > 0) & (values == 0) & (preconditioned * signs <= 0)).any():
                    break
                free = free & ~wrong
            # Polak and Ribière's form, which bears a preconditioner that is not quite linear.
            kept = -np.vdot(preconditioned, turn) / size * np.array_equal(free, was_free)
            direction = preconditioned + max(0.0, kept) * direction
            size = float(np.vdot(residual, direction))
            product = self._times(direction)
            if not (size > 0 and 0 < (bend := float(np.vdot(direction, product))) < math.inf):
                break
            change, turn, was_stopped = self._advance(values, residual, direction, product, size / bend)
            decrease += float(np.vdot(residual - turn / 2, change))
            step, slopes = np.where((pulls > 0) & (change == -values), -x, step + change), slopes + turn
            size = math.inf if was_stopped else size
        return step, decrease, math.inf

    def _advance(
        self, values: Floats, residual: Floats, direction: Floats, product: Floats, length: float
    ) -> tuple[Floats, Floats, bool]:
        """The change along a direction, and that of the slopes, with no coefficient going past zero."""
        crossing = (self._pulls > 0) & (values * (values + length * direction) < 0)
        if not crossing.any():
            return length * direction, length * product, False
        stops = np.divide(-values, direction, out=np.full_like(values, math.inf), where=crossing)
        options = [(np.where(stops == stops.min(), -values, stops.min() * direction), stops.min() * product)]
        if crossing.sum() > 1:  # a round for each would be too slow, so try to stop them all at once
            chord = np.where(crossing, -values, length * direction)
            chord[-1] += (self._means * (length * direction - chord)).sum(axis=0)
            turn = self._times(chord)
            share = np.clip(np.vdot(residual, chord) / (np.vdot(chord, turn) or math.inf), 0.0, 1.0)
            options.append((share * chord, share * turn))
        return *max(options, key=lambda option: float(np.vdot(residual - option[1] / 2, option[0]))), True
