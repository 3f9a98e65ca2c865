"""Damped Newton steps, and the test of convergence that every optimiser ends with."""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import RunError
from nestcore.limits import MAX_COEFFICIENT, within

from ..settings import Settings
from .conjugate import HessianProducts
from .curvature import Curvature, Step
from .formed import MOST_COEFFICIENTS, FormedHessian, hessian_cost, sample_share
from .line_search import Landing, search
from .objective import Objective, Point
from .state import Ending, Result, Save, State

_ALWAYS_FORMED = 1000
_HESSIANS_PER_FIT = 5
_FLAT = 1e-10
"""A step that gains this share of the objective, and yet moves some row far, is on a plateau."""
_FAR = 0.3
_LEAP = 1000.0
"""Moves a row on a plateau so far that its curvature underflows, and shows what the other rows want."""
_MOST_IDLE = 6
_LONG_FIT = 100
_STEPS_PER_HESSIAN = 3
"""Under a fixed learning rate."""


def is_affordable(objective: Objective, rounds: float) -> bool:
    """Whether a fit with formed Hessians is worth as much as this many gradient rounds."""
    if objective.size <= _ALWAYS_FORMED:
        return True
    if objective.size > MOST_COEFFICIENTS:
        return False
    return _HESSIANS_PER_FIT * hessian_cost(objective, sample_share(objective)) <= rounds


def minimise(objective: Objective, settings: Settings, state: State, save: Save) -> Result:
    return _Newton(objective, settings, state, save, objective.size <= MOST_COEFFICIENTS).run()


def finish(objective: Objective, settings: Settings, state: State, save: Save) -> Result:
    """Confirms a point that a method without curvature has reached, or else goes on from it."""
    objective.may_sum_here = True
    formed = "hessian" in state.memory if has_begun(state) else _had_better_form(objective, state)
    return _Newton(objective, settings, state, save, formed).run()


def judge(objective: Objective, settings: Settings, point: Point, iteration: int) -> Result:
    """Whether this very point is at the optimum."""
    objective.may_sum_here = True
    state = objective.state(point, iteration, {})
    return _Newton(objective, settings, state, lambda _: None, _had_better_form(objective, state)).judge()


def explain(objective: Objective, settings: Settings, result: Result, iteration: int) -> Result:
    """A long fit without a penalty may have had no optimum to reach, which a few Newton steps find out."""
    if (
        objective.l1
        or objective.l2
        or not settings.tol
        or iteration < _LONG_FIT
        or not is_affordable(objective, iteration)
    ):
        return result
    objective.may_sum_here = True
    settings = replace(settings, max_iter=_LONG_FIT // 2, learning_rate=None)
    found = _Newton(objective, settings, objective.state(result.point, 0, {}), lambda _: None, True).run()
    return replace(found, point=result.point) if found.ending is Ending.SEPARATED else result


def has_begun(state: State) -> bool:
    return "pace_of_newton" in state.memory


def _had_better_form(objective: Objective, state: State) -> bool:
    """Without an L2 term, products prove less, and take many rounds to do so."""
    return is_affordable(objective, state.iteration if objective.l2 else math.inf)


def _differences(direction: Floats) -> Floats:
    """Without any shift that all classes share."""
    return direction - direction.mean(axis=1, keepdims=True) if direction.shape[1] > 1 else direction


@dataclass
class _Pace:
    length: float = 1.0
    last_decrease: float = math.inf
    least_objective: float = math.inf
    least_decrease: float = math.inf
    """Since the objective last fell noticeably."""
    idle: float = 0
    plateau_objective: float = math.inf
    probed_loss: float = math.inf


class _Newton:
    def __init__(
        self, objective: Objective, settings: Settings, state: State, save: Save, formed: bool
    ) -> None:
        self._objective, self._settings, self._save = objective, settings, save
        memory, self._iteration = state.memory, state.iteration
        self._curvature: Curvature = (
            FormedHessian(objective, memory) if formed else HessianProducts(objective, settings.tol)
        )
        self._pace = _Pace(*memory["pace_of_newton"]) if has_begun(state) else _Pace()
        self._plateau = memory.get("plateau")
        self._penalised = bool(objective.l1 or objective.l2)
        point = objective.recall(state)
        if point and self._curvature.knows(point):
            self._point = point
        else:
            self._stand_at(objective.start(state), fresh=False)
            self._keep()

    def _stand_at(self, x: Floats, fresh: bool = True) -> None:
        self._point = self._curvature.evaluate(x, fresh)
        if not math.isfinite(self._point.objective):
            raise RunError("the loss overflows at the starting point: rescale the labels, offsets or weights")
        self._curvature.arrive(None, self._point)

    def _keep(self) -> None:
        memory = {**self._curvature.to_memory(), "pace_of_newton": np.array(astuple(self._pace), float)}
        if self._plateau is not None:
            memory["plateau"] = self._plateau
        self._save(self._objective.state(self._point, self._iteration, memory))

    @property
    def _wanted_gap(self) -> float:
        return self._settings.tol / 10 * self._objective.height(self._point)

    def _is_precise(self, decrease: float, move: float) -> bool:
        """Another Newton step is cheap, so coefficients get more digits than the objective alone needs."""
        objective, tol, height = self._objective, self._settings.tol, self._objective.height(self._point)
        wanted = 100 * tol**2 * height
        if self._settings.standard_errors:  # the step that is left must be a small share of one of those too
            wanted = min(wanted, tol / 10 * min(height / objective.rows.moments.rows, 1 / objective.weight))
        return decrease <= wanted and move <= 1e3 * tol

    def judge(self) -> Result:
        for _ in range(_MOST_IDLE):
            step = self._curvature.step(self._point, self._wanted_gap)
            if step.gap <= self._wanted_gap:
                return self._settled(step)
            if not self._curvature.sharpen(self._point):
                break
            self._stand_at(self._point.x)
        if self._separates():
            return Result(self._point, Ending.SEPARATED, runaway=_differences(self._point.x))
        return Result(self._point, Ending.UNCONFIRMED, runaway=self._suspect(step))

    def run(self) -> Result:
        settings, pace = self._settings, self._pace
        while True:
            step = self._curvature.step(self._point, self._wanted_gap)
            if settings.tol:
                enough = self._curvature.rough or pace.idle or self._is_precise(step.decrease, step.move)
                # Rounding may keep the gradient up at a point that is proven to be the optimum.
                is_flat = self._point.optimality <= settings.tol * (100 if pace.idle >= _MOST_IDLE / 2 else 1)
                if enough and is_flat and step.gap <= self._wanted_gap:
                    return self._settled(step)
                if step.move >= _FAR and self._separates():
                    return Result(self._point, Ending.SEPARATED, runaway=_differences(self._point.x))
                if pace.idle >= _MOST_IDLE:
                    return self._stuck(step)
            if self._iteration >= settings.max_iter:
                return Result(self._point, Ending.ITERATIONS, runaway=self._suspect(step))
            self._advance(step)
            self._iteration += 1
            self._keep()

    def _advance(self, step: Step) -> None:
        objective, curvature, pace, start = self._objective, self._curvature, self._pace, self._point
        if self._settings.learning_rate and self._settings.optimizer == "newton":
            x = start.x + self._settings.learning_rate * step.direction
            self._stand_at(x, fresh=self._iteration % _STEPS_PER_HESSIAN == _STEPS_PER_HESSIAN - 1)
            return
        height = objective.height(start)
        progress = step.decrease / pace.last_decrease if pace.last_decrease else 1.0
        on_plateau = step.decrease <= _FLAT * height and step.move >= _FAR
        expected = min(progress, 1.0) if progress else 1e-2
        finishing = self._is_precise(step.decrease * expected / 10, 0.0)
        fresh = curvature.wants_refresh(start, step, progress, finishing) or on_plateau or pace.idle > 0
        if start.objective < pace.plateau_objective - 100 * _FLAT * height:
            self._plateau, pace.plateau_objective = None, math.inf
        landing = None
        if on_plateau and self._plateau is None and not self._penalised:
            self._plateau, pace.plateau_objective = start.x, start.objective
            landing = self._leap(step)
        keeps_signs = not objective.l1 or np.array_equal(
            np.sign(start.x[:-1]), np.sign((start.x + pace.length * step.direction)[:-1])
        )
        landing = landing or search(
            objective,
            start,
            step.path or (lambda length: start.x + length * step.direction),
            lambda x: curvature.evaluate(x, fresh),
            pace.length if keeps_signs and step.move >= _FAR else 1.0,
        )
        pace.last_decrease, pace.length = step.decrease, 1.0
        if landing:
            self._point = landing.point
            curvature.arrive(start, landing.point)
            # Where the loss falls off exponentially, Newton's step moves a predictor by only 1.
            if 1 <= landing.length < _LEAP and landing.slope_left > 0.8 * math.exp(-landing.length):
                pace.length = min(2 * landing.length, 64.0 if on_plateau else 4.0)
        if self._point.objective < min(start.objective, pace.least_objective) - _FLAT * height:
            pace.least_objective, pace.least_decrease, pace.idle = self._point.objective, math.inf, 0
        elif landing and step.decrease < pace.least_decrease / 2:
            pace.least_decrease, pace.idle = step.decrease, max(0, pace.idle - 1)
        else:
            pace.idle += 1
            can_sharpen = curvature.sharpen(self._point)
            if not landing and (can_sharpen or not self._settings.tol):
                self._stand_at(start.x)
            elif not landing:
                pace.idle = _MOST_IDLE

    def _leap(self, step: Step) -> Landing | None:
        point = self._curvature.evaluate(self._point.x + _LEAP * step.direction, True)
        return Landing(point, _LEAP, 0.0) if point.objective <= 1.01 * self._point.objective else None

    def _separates(self) -> bool:
        """Whether the model puts every row on its own side: then a huge multiple of it has no loss at all."""
        point, pace = self._point, self._pace
        if self._penalised or not self._objective.rows.problem.classes:
            return False
        if point.log_loss > min(1e-5, pace.probed_loss / 100) or not within(
            point.theta, MAX_COEFFICIENT / 1e9
        ):
            return False
        pace.probed_loss = point.log_loss
        return not self._objective.inquire(point, 1e9 * point.x)[-1]

    def _suspect(self, step: Step) -> Floats | None:
        flat = step.decrease <= 1e-4 * self._objective.height(self._point)
        return step.direction if flat and step.move >= _FAR and not self._penalised else None

    def _has_run_away(self) -> Floats | None:
        """The way from the plateau to here, if that is long and has gained nothing."""
        if self._plateau is None:
            return None
        way, height = _differences(self._point.x - self._plateau), self._objective.height(self._point)
        is_long = (np.abs(way) * self._objective.ranges()[:, None]).max() > _LEAP * _FAR / 2
        is_level = abs(self._point.objective - self._pace.plateau_objective) <= 100 * _FLAT * height
        return way if is_long and is_level else None

    def _settled(self, step: Step) -> Result:
        runaway = self._has_run_away() if self._curvature.rough or step.runaway is not None else None
        if runaway is not None:
            return self._separated(runaway)
        if step.runaway is not None and not self._penalised:
            return Result(self._point, Ending.SEPARATED, runaway=step.runaway)
        return Result(self._point, Ending.CONVERGED, step.gap)

    def _stuck(self, step: Step) -> Result:
        if (runaway := self._has_run_away()) is not None:
            return self._separated(runaway)
        return Result(self._point, Ending.ROUNDING, runaway=self._suspect(step))

    def _separated(self, runaway: Floats) -> Result:
        """The model from before the leap is as good, and its coefficients are far smaller."""
        assert self._plateau is not None
        return Result(self._objective.evaluate(self._plateau)[0], Ending.SEPARATED, runaway=runaway)
