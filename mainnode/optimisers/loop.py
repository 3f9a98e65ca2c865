"""The one loop behind `auto`, `newton` and `lbfgs`.

Newton's method is this loop with the full Hessian, measured often. L-BFGS is this loop with the diagonal.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from nestcore.batch import Floats
from nestcore.errors import UnsupportedError
from nestcore.messages import GRADIENT

from ..settings import Settings
from . import separation
from .choice import choose
from .curvature import Curvature, Request, Step
from .diagonal import Diagonal
from .line_search import Evaluate, Landing, search
from .mixing import UNMIXED
from .objective import DivergedError, Objective, Point, overflow
from .state import Measurement, Pair, Plateau, Progress, Save, State, Sums
from .verdict import MOST_STALLS, Ending, Evidence, Goal, Result, verdict

_FEWEST_PAIRS, _MOST_PAIRS, _HISTORY_NUMBERS = 5, 50, 1_500_000
"""A long memory saves rounds, and costs the main node little as long as the model is small."""
_QUASI_NEWTON_STALLS = 15
"""Its steps gain unevenly, so it gets more patience than Newton's method."""
_FAR, _NEAR = 1e-2, 1e-3
"""Shares of the objective. With more to gain the curvature soon changes, and with less it hardly does."""
_EFFORT = 4.0
"""By this factor a sample is smaller while the optimum is far, and larger once it has proven too small."""
_SLOW = 0.05
"""A step that has more than this share of the last one's decrease left to gain is slow."""
_ROUNDS_PER_STEP, _TRIFLE = 3.0, 0.3
"""The rounds that measuring may cost: for each step since the last time if that is outdated, and else."""
_STEPS_PER_HESSIAN = 3
"""Under a fixed learning rate."""
_EXPONENTIAL = 0.8
"""A step of length t that leaves this share of e^−t of its slope is on a tail, where longer ones are safe."""
_LONGEST, _LONGEST_ON_A_PLATEAU = 4.0, 64.0
"""In Newton steps, each of which moves a row on such a tail by only 1."""


class Loop:
    def __init__(
        self, objective: Objective, settings: Settings, state: State, save: Save = lambda state: None
    ) -> None:
        self._objective, self._settings, self._save = objective, settings, save
        self._state = replace(state, x=objective.start(state), descent=None)
        self._refused: set[type[Curvature]] = set()
        self._curvature: Curvature = Diagonal(objective, UNMIXED)
        self._rate = settings.learning_rate if settings.optimizer == "newton" else None

    def run(self) -> Result:
        while True:
            try:
                # 1. Choose the kind of curvature, and have it measured if it is new.
                point = self._prepare()
                # 2. Find the step, and near the optimum a bound on the gap.
                step = self._step(point)
                # 3. Stop if that settles the matter.
                if result := self._result(point, step):
                    return result
                # 4. Go along the step, and measure the curvature there or learn from the gradient.
                self._advance(point, step)
            except UnsupportedError:  # by a worker of an earlier release, so a simpler kind has to do
                if type(self._curvature) in {*self._refused, Diagonal}:
                    raise
                self._refused.add(type(self._curvature))

    def judge(self) -> Result:
        """Whether this very point, which another optimiser has reached, is at the optimum."""
        self._note(proving=True)
        for _ in range(MOST_STALLS):
            step = self._step(point := self._prepare())
            if step.gap <= self._goal(point).gap or self._is_best(
                point, request := self._curvature.request(math.inf)
            ):
                break
            self._arrive(None, request, *self._objective.evaluate(point.x, request.query, request.mixing))
        unconfirmed = Result(
            point, Ending.UNCONFIRMED, runaway=separation.suspect(self._objective, point, step)
        )
        return self._result(point, step, final=True) or unconfirmed

    def _note(self, **changes: float) -> None:
        self._state = replace(self._state, progress=replace(self._state.progress, **changes))  # type: ignore[arg-type]

    def _goal(self, point: Point) -> Goal:
        return Goal.of(self._objective, self._settings, point)

    def _prepare(self) -> Point:
        objective, settings, state = self._objective, self._settings, self._state
        assert state.x is not None
        point = state.sums and objective.recall(state.x, state.sums, state.mixing)
        is_spent = point and (
            point.optimality <= settings.tol or state.progress.stalls >= _QUASI_NEWTON_STALLS
        )
        if settings.tol and is_spent and not (self._curvature.exact or state.progress.proving):
            state = self._state = replace(state, pairs=(), progress=Progress(proving=True))
        if state.progress.proving and not objective.may_sum_here and objective.rows.ask_here:
            objective.may_sum_here, self._refused = True, {kind for kind in self._refused if not kind.exact}
        kind = choose(objective, settings.optimizer, state.iteration, state.progress.proving, self._refused)
        if point and (state.measurement.kind if state.measurement else Diagonal.name) == kind.name:
            if self._curvature.measurement is not state.measurement or type(self._curvature) is not kind:
                self._curvature = kind(objective, state.mixing, state.measurement)
            return point
        self._curvature = kind(objective, state.mixing if kind.exact else UNMIXED)
        request = self._curvature.request(1.0 if state.iteration or state.sums else 1 / _EFFORT)
        self._state = replace(state, pairs=())
        self._arrive(None, request, *objective.evaluate(state.x, request.query, request.mixing))
        self._save(self._state)
        return self._prepare()

    def _takes_newton_steps(self) -> bool:
        return self._curvature.exact or self._state.progress.proving or self._settings.optimizer == "newton"

    def _step(self, point: Point) -> Step:
        if self._takes_newton_steps():
            return self._curvature.newton_step(point, self._state.pairs, self._goal(point))
        return self._curvature.step(point, self._state.pairs)

    def _result(self, point: Point, step: Step, final: bool = False) -> Result | None:
        objective, state, goal = self._objective, self._state, self._goal(point)
        is_precise = final or not self._curvature.exact or goal.is_precise(step.decrease, step.move)
        stalls = state.progress.stalls if self._takes_newton_steps() else 0
        steps_left = math.inf if final else self._settings.max_iter - state.iteration
        ending = verdict(Evidence(point.optimality, step.gap, is_precise, stalls, steps_left), goal)
        if goal.gradient and separation.is_worth_probing(objective, point, state.progress.probed_loss):
            self._note(probed_loss=point.log_loss)
            if complete := separation.complete(objective, point):
                return complete
        if ending is None:
            return None
        result = Result(point, ending, step.gap, separation.suspect(objective, point, step))
        return separation.partial(objective, result, step, state.plateau, self._curvature.exact) or result

    def _advance(self, start: Point, step: Step) -> None:
        objective, progress = self._objective, self._state.progress
        request = self._request(start, step)
        evaluate = partial(objective.evaluate, query=request.query, mixing=request.mixing)
        self._state = replace(self._state, plateau=separation.still_on(objective, self._state.plateau, start))
        if self._rate:
            landing: Landing | None = Landing(*evaluate(start.x + self._rate * step.direction), 1.0, 0.0)
        elif landing := self._leap(start, step, evaluate):
            self._state = replace(self._state, plateau=Plateau(start.x, start.objective))
        else:
            longer = start.x + progress.length * step.direction
            keeps_signs = not objective.l1 or np.array_equal(np.sign(start.x[:-1]), np.sign(longer[:-1]))
            length = progress.length if keeps_signs and step.move >= separation.LONG_MOVE else 1.0
            landing = search(
                objective, start, step.path or (lambda t: start.x + t * step.direction), evaluate, length
            )
        progress = self._progress(start, step, landing)
        if landing:
            self._arrive(start, request, landing.point, landing.sums)
        elif self._is_best(start, request := self._curvature.request(math.inf)) and self._settings.tol:
            progress = replace(progress, stalls=max(MOST_STALLS, _QUASI_NEWTON_STALLS))
        else:
            self._arrive(None, request, *objective.evaluate(start.x, request.query, request.mixing))
        progress = replace(progress, age=self._state.progress.age)
        self._state = replace(self._state, iteration=self._state.iteration + 1, progress=progress)
        self._save(self._state)

    def _leap(self, start: Point, step: Step, evaluate: Evaluate) -> Landing | None:
        may_leap = self._takes_newton_steps() and not self._state.plateau
        return separation.leap(self._objective, start, step, evaluate) if may_leap else None

    def _request(self, point: Point, step: Step) -> Request:
        """The rule for when to measure the curvature again, and on how many rows."""
        objective, curvature, progress = self._objective, self._curvature, self._state.progress
        height, keep = objective.height(point), Request(GRADIENT, curvature.mixing)
        if not (measurement := curvature.measurement):
            return keep
        is_slow = curvature.exact and step.decrease > _SLOW * progress.last_decrease
        if progress.stalls and curvature.exact:
            effort = math.inf
        elif step.decrease > _FAR * height:
            effort = 1 / _EFFORT
        else:  # near the optimum, a fresh Hessian of all rows would not be slow
            effort = _EFFORT if is_slow and not progress.age and step.decrease < _NEAR * height else 1.0
        request = curvature.request(effort)
        if request.share > measurement.share or request.mixing is not curvature.mixing:
            return request
        if not objective.rate:
            return keep
        if self._rate:
            return request if progress.age + 1 >= _STEPS_PER_HESSIAN else keep
        is_needed = progress.stalls or not curvature.exact or self._goal(point).is_precise(step.decrease, 0.0)
        if self._takes_newton_steps() and (is_needed or separation.is_plateau(objective, point, step)):
            return request
        is_stale = abs(measurement.objective - point.objective) + step.decrease > _NEAR * height
        worth = _ROUNDS_PER_STEP * (progress.age + 1) if is_slow or is_stale else _TRIFLE * curvature.exact
        return request if curvature.cost(objective) <= worth else keep

    def _is_best(self, point: Point, request: Request) -> bool:
        """Whether evaluating this request here would change nothing."""
        if (measurement := self._curvature.measurement) and not (
            np.array_equal(measurement.x, point.x) and request.share == measurement.share
        ):
            return False
        return request.mixing is point.mixing and not self._state.pairs

    def _arrive(self, start: Point | None, request: Request, point: Point, sums: Floats) -> None:
        """Adopts a point, with the curvature that came with it. Without a start, the pairs are dropped."""
        objective, state, kind = self._objective, self._state, type(self._curvature)
        if not math.isfinite(point.objective):
            raise DivergedError("the loss overflowed") if self._rate and start else overflow(state.iteration)
        measurement, pairs = state.measurement if start else None, state.pairs if start else ()
        if request.query is not GRADIENT:
            measurement = Measurement(kind.name, sums, point.x, point.objective, request.share)
        if start and not (kind.exact and measurement is not state.measurement):
            most = min(_MOST_PAIRS, max(_FEWEST_PAIRS, _HISTORY_NUMBERS // objective.size))
            pairs = (*pairs, Pair(point.x - start.x, point.loss_gradient - start.loss_gradient))[-most:]
        else:
            pairs = ()
        known = Sums(point.log_loss, point.loss_gradient)
        self._state = replace(
            state, x=point.x, mixing=point.mixing, sums=known, measurement=measurement, pairs=pairs
        )
        self._note(age=state.progress.age + 1 if request.query is GRADIENT else 0)

    def _progress(self, start: Point, step: Step, landing: Landing | None) -> Progress:
        progress = replace(self._state.progress, last_decrease=step.decrease, length=1.0)
        if landing and self._takes_newton_steps() and 1 <= landing.length <= _LONGEST_ON_A_PLATEAU:
            longest = (
                _LONGEST_ON_A_PLATEAU if separation.is_plateau(self._objective, start, step) else _LONGEST
            )
            if landing.slope_left > _EXPONENTIAL * math.exp(-landing.length):
                progress = replace(progress, length=min(2 * landing.length, longest))
        is_newton = self._takes_newton_steps()
        if not landing or not (is_newton or landing.length >= 1):
            return replace(progress, stalls=progress.stalls + 1)
        stalls = 0 if is_newton else max(0, progress.stalls - 1)
        least = min(start.objective, progress.least_objective) - separation.FLAT * self._objective.height(
            start
        )
        if landing.point.objective < least:
            return replace(
                progress, least_objective=landing.point.objective, least_decrease=math.inf, stalls=stalls
            )
        if self._rate or step.decrease < progress.least_decrease / 2:
            return replace(progress, least_decrease=step.decrease, stalls=stalls)
        return replace(progress, stalls=progress.stalls + 1)
