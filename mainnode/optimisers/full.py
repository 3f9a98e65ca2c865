"""The Hessian itself, from a sample of the rows where that will do, and what it proves."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nestcore.messages import Query
from nestcore.queries.hessian import HessianSums, hessian_query

from .conjugate import newton_by_products
from .curvature import SAFE_MOVE, Curvature, Step, l1_damping
from .objective import Point
from .quadratic import Quadratic
from .state import Measurement, Pair
from .verdict import Goal

MOST_COEFFICIENTS = 3000
"""A Hessian of this many is a message of 36 MB."""
_AMPLE_ROWS_PER_COLUMN, _AMPLE_ROWS = 600, 20_000
"""A sample with both is right to a few percent, so that it costs no extra step."""
_SAMPLING_ROUNDS, _ROWS_PER_COEFFICIENT = 8, 12
"""A sample may cost this many rounds, but with fewer rows than this a step no longer gains half a digit."""
_ROWS_PER_LEVERAGE = 50
"""So that no one row is much of a sample."""
_ROUNDS_OF_A_BOUND = 2
"""What a proof without a Hessian takes."""


class Full(Curvature):
    name, exact, typical_rounds = "full", True, 10
    _least_share = 0.0

    def sample_share(self, effort: float) -> float:
        objective, (columns, outputs) = self.objective, self.objective.shape
        moments, rows = objective.rows.moments, objective.rows.moments.rows
        extremes = (moments.highest - moments.mean).clip(moments.mean - moments.lowest)
        leverage = (extremes / objective.scale[:, 0]).max(initial=1.0) ** 2
        even = _ROWS_PER_LEVERAGE * leverage * moments.heaviest_weight * rows / moments.total_weight
        row = self.gram_nanoseconds(1, outputs, columns) - self.gram_nanoseconds(0, outputs, columns)
        ample = max(_AMPLE_ROWS, _AMPLE_ROWS_PER_COLUMN * columns)
        usual = max(even, min(ample, _SAMPLING_ROUNDS * self.round_nanoseconds / row))
        wanted = min(rows, max(effort * usual, max(1, effort) * _ROWS_PER_COEFFICIENT * objective.size))
        # A round number, so that it does not depend on how the moments were added up.
        share = float(2.0 ** (math.ceil(2 * math.log2(wanted / rows)) / 2))
        return share if share < 0.5 else 1.0  # a sample of half the rows is not worth its doubts

    def nanoseconds(self) -> float:
        if self.objective.size > MOST_COEFFICIENTS:
            return math.inf
        rows = self.sample_share(1.0) * self.objective.rows.moments.rows
        return self.gram_nanoseconds(rows, *self.objective.shape[::-1])

    def query(self, effort: float) -> Query:
        return hessian_query(self.objective.shape, max(self._least_share, self.sample_share(effort)))

    def adopt(self, measurement: Measurement) -> None:
        objective, self.measurement, self.mixing = self.objective, measurement, self.next_mixing
        vars(self).pop("_model", None)  # two at once may be large
        sums = HessianSums.from_sums(measurement.sums, objective.shape)
        sums.matrix[:] /= objective.weight * measurement.share
        model = Quadratic(objective, sums, self.mixing, l1_damping(objective, measurement.objective))
        # What a sample has no curvature in, the other rows may have.
        misses = model.is_weak or objective.ranges[model.dead].any()
        self._least_share = 1.0 if misses else measurement.share
        self._model, self.next_mixing = model, model.better_mixing()

    def step(self, point: Point, pairs: Sequence[Pair]) -> Step:
        direction, decrease, _ = self._model.solve(point, pairs)
        return Step(direction, decrease, float(self._model.moves(direction).max()))

    def newton_step(self, point: Point, pairs: Sequence[Pair], goal: Goal) -> Step:
        objective, model, step = self.objective, self._model, self.step(point, pairs)
        if step.decrease > goal.gap or not self.measurement:
            return step
        share = self.measurement.share
        if share >= self._least_share and model.is_sound and not model.overlooks(point):
            # The true Hessian is at least the model's over this: the rows outside the sample only add
            # curvature, and a row that has since moved by δ keeps at least e^−δ of its own.
            doubt = math.exp(min(model.moves(point.x - self.measurement.x).sum(), 700.0)) / share
            plain, least, hidden = model.solve(point, ())
            gap = 2 * doubt * least + hidden
            if doubt * float(model.moves(plain).sum()) <= SAFE_MOVE and gap <= goal.gap:
                return replace(step, gap=gap, runaway=model.runaway())
        is_last = point.optimality <= goal.gradient and goal.is_precise(step.decrease, step.move)
        if is_last and objective.l2 and not self.mixing and self.cost > _ROUNDS_OF_A_BOUND:
            return replace(step, gap=newton_by_products(objective, point, goal, most=0).gap)
        return step
