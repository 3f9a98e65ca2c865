"""The Hessian itself, from a sample of the rows where that will do, and what it proves."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nestcore.queries.hessian import HessianSums, hessian_query

from .conjugate import newton_by_products
from .curvature import SAFE_MOVE, Curvature, Request, Step, gram_nanoseconds, l1_damping, round_nanoseconds
from .mixing import Mixing
from .objective import Objective, Point
from .quadratic import Quadratic
from .state import Measurement, Pair
from .verdict import Goal

MOST_COEFFICIENTS = 3000
"""A Hessian of this many is a message of 36 MB."""
_AMPLE_ROWS_PER_COLUMN, _AMPLE_ROWS = 600, 20_000
"""A sample with both is right to a few percent, so that it costs no extra step."""
_SAMPLING_ROUNDS, _FEWEST_ROWS_PER_COEFFICIENT = 8, 12
"""A sample may cost this many rounds, but with fewer rows than this a step no longer gains half a digit."""
_ROWS_PER_LEVERAGE = 50
"""So that no one row is much of a sample."""
_ROUNDS_OF_A_BOUND = 2
"""What a proof without a Hessian takes."""


def sample_share(objective: Objective, effort: float = 1.0) -> float:
    moments, rows = objective.rows.moments, objective.rows.moments.rows
    extremes = (moments.highest - moments.mean).clip(moments.mean - moments.lowest) / objective.scale[:, 0]
    leverage = extremes.max(initial=1.0) ** 2 * moments.heaviest_weight * rows / moments.total_weight
    none, one = (gram_nanoseconds(objective, count, objective.shape[1]) for count in (0, 1))
    affordable = _SAMPLING_ROUNDS * round_nanoseconds(objective) / (one - none)
    ample = max(_AMPLE_ROWS, _AMPLE_ROWS_PER_COLUMN * objective.shape[0])
    wanted = effort * max(min(ample, affordable), _ROWS_PER_LEVERAGE * leverage)
    wanted = min(rows, max(wanted, _FEWEST_ROWS_PER_COEFFICIENT * objective.size * max(1.0, effort)))
    # A round number, so that it does not depend on how the moments were added up.
    share = float(2.0 ** (math.ceil(2 * math.log2(wanted / rows)) / 2))
    return share if share < 0.5 else 1.0  # a sample of half the rows is not worth its doubts


class Full(Curvature):
    name, exact, typical_rounds = "full", True, 10

    def __init__(self, objective: Objective, mixing: Mixing, measurement: Measurement | None = None) -> None:
        super().__init__(objective, mixing, measurement)
        self._least_share, self._next_mixing = 0.0, mixing
        if measurement:
            sums = HessianSums.from_sums(measurement.sums, objective.shape)
            sums.matrix[:] /= objective.weight * measurement.share
            model = Quadratic(objective, sums, mixing, l1_damping(objective, measurement.objective))
            # What a sample has no curvature in, the other rows may have.
            misses = model.is_weak or (model.dead & (objective.ranges > 0)).any()
            self._least_share = 1.0 if misses else measurement.share
            self._model, self._next_mixing = model, model.better_mixing()

    @classmethod
    def nanoseconds(cls, objective: Objective) -> float:
        if objective.size > MOST_COEFFICIENTS:
            return math.inf
        return gram_nanoseconds(
            objective, sample_share(objective) * objective.rows.moments.rows, objective.shape[1]
        )

    def request(self, effort: float) -> Request:
        share = max(self._least_share, sample_share(self.objective, effort))
        return Request(hessian_query(self.objective.shape, share), self._next_mixing, share)

    def step(self, point: Point, pairs: Sequence[Pair]) -> Step:
        direction, decrease, _ = self._model.solve(point, pairs)
        return Step(direction, decrease, float(self._model.moves(direction).max()))

    def newton_step(self, point: Point, pairs: Sequence[Pair], goal: Goal) -> Step:
        assert self.measurement
        objective, model, share = self.objective, self._model, self.measurement.share
        step = self.step(point, pairs)
        if step.decrease > goal.gap:
            return step
        if share >= self._least_share and model.is_sound and not model.overlooks(point):
            # The true Hessian is at least the model's over this: the rows outside the sample only add
            # curvature, and a row that has since moved by δ keeps at least e^−δ of its own.
            doubt = math.exp(min(model.moves(point.x - self.measurement.x).sum(), 700.0)) / share
            plain, least, hidden = model.solve(point, ())
            gap = 2 * doubt * least + hidden
            if doubt * float(model.moves(plain).sum()) <= SAFE_MOVE and gap <= goal.gap:
                return replace(step, gap=gap, runaway=model.runaway())
        is_last = point.optimality <= goal.gradient and goal.is_precise(step.decrease, step.move)
        if is_last and objective.l2 and not self.mixing and self.cost(objective) > _ROUNDS_OF_A_BOUND:
            return replace(step, gap=newton_by_products(objective, point, goal, most_products=0).gap)
        return step
