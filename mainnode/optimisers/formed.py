"""Curvature from Hessians that workers form: when to ask for one, from how many rows, and what it proves."""

import math

import numpy as np

from nestcore.batch import Floats
from nestcore.messages import GRADIENT
from nestcore.queries.hessian import DENSE_FROM, HessianSums, hessian_query

from .curvature import SAFE_MOVE, Curvature, Step
from .mixing import UNMIXED, Mixing
from .objective import Objective, Point
from .quadratic import Hessian, Quadratic

MOST_COEFFICIENTS = 3000
"""A Hessian of this many is a message of 36 MB."""
_SAMPLED_ROWS_PER_COLUMN = 600
_FEWEST_SAMPLED_ROWS = 20_000
_MOST_UPDATES = 20


def sample_share(objective: Objective) -> float:
    """Enough rows that the Hessian is right to a few percent, and that no one row is much of it.

    It is above 1 where there are fewer rows than that.
    """
    moments, rows = objective.rows.moments, objective.rows.moments.rows
    extremes = np.maximum(moments.highest - moments.mean, moments.mean - moments.lowest)
    leverage = float(np.max((extremes / objective.scale[:, 0]) ** 2, initial=1.0))
    unevenness = moments.heaviest_weight * rows / moments.total_weight
    wanted = max(
        _FEWEST_SAMPLED_ROWS, _SAMPLED_ROWS_PER_COLUMN * objective.shape[0], 50 * leverage * unevenness
    )
    # A round number, so that it does not depend on how the moments were added up.
    return float(2.0 ** (math.ceil(2 * math.log2(wanted / rows)) / 2))


def _share(wanted: float) -> float:
    """A sample of half the rows is not worth its doubts."""
    return wanted if wanted < 0.5 else 1.0


def hessian_cost(objective: Objective, share: float) -> float:
    """In gradient rounds. The constants are nanoseconds on one core, and only their ratios matter."""
    moments, (columns, outputs), size = objective.rows.moments, objective.shape, objective.size
    per_row = 1 + moments.entries / moments.rows
    is_sparse = per_row < columns
    gradient = 2e6 + moments.rows * outputs * (15 + per_row * (2.0 if is_sparse else 0.6))
    products = 5 * (per_row * outputs) ** 2 if per_row < DENSE_FROM * columns else 4 * size + size**2 / 35
    return (_share(share) * moments.rows * products + 40 * size**2 + size**3 / 30) / gradient


class FormedHessian(Curvature):
    def __init__(self, objective: Objective, memory: dict[str, Floats]) -> None:
        self._objective, self._ranges = objective, objective.ranges()
        self._share = float(memory["next_share"]) if "next_share" in memory else sample_share(objective)
        self._coarse = "x" not in memory
        """Far from the optimum the curvature soon changes, so a quarter of the sample will do."""
        self._fetched: Hessian | None = None
        self._model: Quadratic | None = None
        self._next_mixing = UNMIXED
        self._pairs: list[Floats] = []
        if "hessian" in memory:
            sums = HessianSums(memory["curved_squares"], memory["squares"], memory["hessian"])
            height, share = memory["hessian_of"]
            self._adopt(
                Hessian(sums, memory["hessian_at"], height, Mixing.from_memory(memory, "hessian_"), share)
            )
            for pair in memory["pairs"]:
                self._learn(pair)

    def to_memory(self) -> dict[str, Floats]:
        assert self._model
        hessian = self._model.hessian
        return {
            "hessian": hessian.sums.matrix,
            "curved_squares": hessian.sums.curved_squares,
            "squares": hessian.sums.squares,
            "hessian_at": hessian.x,
            "hessian_of": np.array([hessian.objective, hessian.share]),
            "next_share": np.array(self._share),
            "pairs": np.array(self._pairs),
            **hessian.mixing.to_memory("hessian_"),
        }

    @property
    def _next_share(self) -> float:
        return _share(self._share / 4 if self._coarse else self._share)

    def evaluate(self, x: Floats, fresh: bool) -> Point:
        objective, self._fetched = self._objective, None
        if self._model and not fresh:
            return objective.evaluate(x, GRADIENT, self._model.hessian.mixing)[0]
        mixing, share = self._next_mixing, self._next_share
        point, answer = objective.evaluate(x, hessian_query(objective.shape, sample=share), mixing)
        if math.isfinite(point.objective):
            sums = HessianSums.from_answer(answer, objective.shape)
            np.divide(sums.matrix, objective.weight * share, out=sums.matrix)
            self._fetched = Hessian(sums, x, point.objective, mixing, share)
        return point

    def arrive(self, before: Point | None, point: Point) -> None:
        if self._fetched:
            self._adopt(self._fetched)
        elif before:
            self._learn(np.array([point.x - before.x, point.loss_gradient - before.loss_gradient]))

    def _adopt(self, hessian: Hessian) -> None:
        self._model = None  # two at once may be large
        model = self._model = Quadratic(self._objective, hessian)
        self._pairs, self._fetched = [], None
        # What a sample has no curvature in, the other rows may have.
        self._misses = 0 < hessian.share < 1 and (
            model.is_weak or bool((model.dead & (self._ranges > 0)).any())
        )
        if self._misses:
            self._share = math.inf
        self._next_mixing = model.better_mixing()

    def _learn(self, pair: Floats) -> None:
        assert self._model
        self._pairs.append(pair)
        self._model.learn(*pair)

    def knows(self, point: Point) -> bool:
        if not self._model:
            return False
        mixing = self._model.hessian.mixing
        return np.array_equal(mixing.mixtures, point.mixing.mixtures)

    def step(self, point: Point, wanted_gap: float) -> Step:
        assert self._model
        model = self._model
        solution = direction, decrease, _ = model.solve(point, updated=True)
        move = 0.0 if self._objective.loss.quadratic else float(model.moves(direction, self._ranges).max())
        gap, runaway = math.inf, None
        if decrease <= wanted_gap and model.is_sound and not (self._misses or model.overlooks(point)):
            plain, least, hidden = model.solve(point, updated=False) if self._pairs else solution
            doubt = self._doubt(point.x)
            moves = 0.0 if self._objective.loss.quadratic else float(model.moves(plain, self._ranges).sum())
            if doubt * moves <= SAFE_MOVE:
                gap, runaway = 2 * doubt * least + hidden, model.runaway()
        return Step(direction, decrease, move, gap, runaway)

    def _doubt(self, x: Floats) -> float:
        """The true Hessian at x is at least the model's divided by this.

        The rows outside the sample only add curvature, and a row whose predictor moves by δ keeps at least
        e^−δ of its own.
        """
        assert self._model
        hessian = self._model.hessian
        moved = (
            0.0 if self._objective.loss.quadratic else self._model.moves(x - hessian.x, self._ranges).sum()
        )
        return math.exp(min(float(moved), 700.0)) / hessian.share if hessian.share else math.inf

    def wants_refresh(self, point: Point, step: Step, progress: float, finishing: bool) -> bool:
        assert self._model
        hessian, height = self._model.hessian, self._objective.height(point)
        is_near, self._coarse = step.decrease < 1e-3 * height, step.decrease > 1e-2 * height
        if (
            is_near
            and progress > 0.05
            and hessian.share == self._share
            and np.array_equal(hessian.x, point.x)
        ):
            self._share *= 4  # an exact Hessian would have done far better
        if self._next_mixing is not hessian.mixing or self._next_share > hessian.share > 0:
            return True
        if self._objective.loss.quadratic:
            return not hessian.share
        cost = hessian_cost(self._objective, self._next_share)
        if cost < 0.3 or len(self._pairs) >= _MOST_UPDATES:
            return True
        if finishing:
            return self._doubt(point.x + step.direction) > 1000
        return progress > 0.05 or (not is_near and cost < 10)

    def sharpen(self, point: Point) -> bool:
        assert self._model
        hessian, self._share = self._model.hessian, math.inf
        is_best = hessian.share == 1 and self._next_mixing is hessian.mixing
        return not (is_best and np.array_equal(hessian.x, point.x))
